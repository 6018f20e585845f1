"""Settings: one declaration serves the command line, TOML files, the window and remote calls."""

from testbed.settings._model import Settings
from testbed.settings._parse import (
    SettingInfo,
    SettingsError,
    canonical_keys,
    describe_settings,
    load_settings,
    parse_settings,
    read_settings_file,
    save_settings,
)

__all__ = [
    "SettingInfo",
    "Settings",
    "SettingsError",
    "canonical_keys",
    "describe_settings",
    "load_settings",
    "parse_settings",
    "read_settings_file",
    "save_settings",
]
