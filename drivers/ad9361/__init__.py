"""AD9361 boards, through pyadi-iio. Importing this package loads neither it nor libiio."""

from drivers.ad9361._library import library_versions, require_chip_sync
from drivers.ad9361._radio import SAFE_TX_GAIN_DB, Ad9361Radio

__all__ = ["SAFE_TX_GAIN_DB", "Ad9361Radio", "library_versions", "require_chip_sync"]
