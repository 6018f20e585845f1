"""Rewrites the tables of docs/settings.md from the settings' declaration."""

import itertools
from pathlib import Path

from testbed.settings import SettingInfo, Settings, describe_settings

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"
MARK = "<!-- scripts/settings_table.py writes the rest -->\n"


def _row(info: SettingInfo) -> str:
    field = next(each for each in Settings.model_fields.values() if each.alias == info.key)
    bounds = [
        f"{getattr(rule, name):.10g}"
        for names in (("ge", "gt"), ("le",))
        for rule in field.metadata
        for name in names
        if hasattr(rule, name)
    ]
    values = ", ".join(info.choices) or (" to ".join(bounds) if len(bounds) == 2 else "")
    default = f"{info.default:.10g}" if isinstance(info.default, float) else info.default
    shown = "" if default is None else str(default).lower()
    return f"| `{info.key}` | {info.description} | {f'{values} {info.unit}'.strip()} | {shown} |"


def page() -> str:
    lines = [PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK]
    for group, infos in itertools.groupby(describe_settings().values(), lambda info: info.group):
        heading = (
            f"## {group.capitalize()}\n\n| Key | Meaning | Values | Default |\n|---|---|---|---|"
        )
        lines += [heading, *map(_row, infos), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
