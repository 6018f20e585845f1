"""A profile at a glance."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calibration._profile import Profile, board_name

_BANDWIDTH_HZ = 125e3
_RMS = 0.15
_MARKERS = "os^d"


def draw(profile: Profile) -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    figure.suptitle(
        f"{board_name(profile)}\n{profile.frequency_hz / 1e6:.3f} MHz, "
        f"{profile.sample_rate_hz / 1e6:g} MS/s, TX gain {profile.tx_gain_db:g} dB, "
        f"RX gain {profile.rx_gain_db:g} dB, crystal offset {profile.crystal_ppm:+.2f} ppm",
        parse_math=False,
    )
    axes = figure.subplot_mosaic("abc;ddd", height_ratios=(3, 2))
    _draw_attenuation(axes["a"], profile)
    _draw_linearity(axes["b"], profile)
    _draw_crosstalk(axes["c"], profile)
    _draw_table(axes["d"], profile)
    return figure


def _plot_ports(axes: Axes, x: list[float], rows: np.ndarray) -> None:
    for port, row in enumerate(rows):
        axes.plot(x, row, marker=_MARKERS[port % 4], markersize=3.5, label=f"RX{port + 1}")
    axes.grid(alpha=0.3)
    axes.legend()


def _draw_attenuation(axes: Axes, profile: Profile) -> None:
    gains_db = [reading.tx_gain_db for reading in profile.attenuation]
    snrs_db = [profile.snrs_db(gain, bandwidth_hz=_BANDWIDTH_HZ, rms=_RMS) for gain in gains_db]
    _plot_ports(axes, gains_db, np.transpose(snrs_db))
    axes.set(
        title="SNR against attenuation",
        xlabel="TX gain (dB)",
        ylabel=f"SNR in 125 kHz, at {_RMS} rms (dB)",
    )


def _draw_linearity(axes: Axes, profile: Profile) -> None:
    levels_dbfs = [reading.level_dbfs for reading in profile.linearity]
    gains_db = np.transpose([reading.gains_db for reading in profile.linearity])
    _plot_ports(axes, levels_dbfs, gains_db)
    axes.set(
        title="Linear range",
        xlabel="Level at the DAC (dBFS)",
        ylabel="Gain from DAC to ADC (dB)",
        ylim=(gains_db.min() - 1, gains_db.max() + 1),
    )


def _draw_crosstalk(axes: Axes, profile: Profile) -> None:
    matrix_db = np.array([port.crosstalk_db for port in profile.ports])
    axes.imshow(matrix_db, vmin=-80, vmax=0, cmap="Blues")
    for (rx, tx), value_db in np.ndenumerate(matrix_db):
        colour = "white" if value_db > -30 else "black"
        axes.text(tx, rx, f"{value_db:.0f}", ha="center", va="center", color=colour)
    ports = range(len(matrix_db))
    axes.set_xticks(ports, [f"TX{port + 1}" for port in ports])
    axes.set_yticks(ports, [f"RX{port + 1}" for port in ports])
    axes.set_title("Crosstalk (dB)")


def _draw_table(axes: Axes, profile: Profile) -> None:
    rows = profile.summary()
    axes.axis("off")
    table = axes.table(
        cellText=list(rows.values()),
        rowLabels=list(rows),
        colLabels=[f"RX{port + 1}" for port in range(len(profile.ports))],
        colWidths=[0.17] * len(profile.ports),
        loc="center",
    )
    table.scale(1, 1.25)
