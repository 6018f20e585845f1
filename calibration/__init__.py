"""Measures a bench, stores a profile of it, and corrects samples with that profile."""

from calibration._measure import Step, measure
from calibration._profile import Port, Profile, Reading
from calibration._store import default_folder, find_profile, load_profile, save_profile

__all__ = [
    "Port",
    "Profile",
    "Reading",
    "Step",
    "default_folder",
    "find_profile",
    "load_profile",
    "measure",
    "save_profile",
]
