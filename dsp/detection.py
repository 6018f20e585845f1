"""Decides symbols from a frame's bins."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from dsp.arrays import IQ, Floats, Ints, power
from dsp.codes import Code, combine

__all__ = ["DETECTORS", "Detector", "Observation", "decide"]

Detector = Literal["paper", "coherent", "best"]
DETECTORS: tuple[Detector, ...] = get_args(Detector)


@dataclass(frozen=True, kw_only=True, eq=False)
class Observation:
    """A synchronised frame. A chirp of unit power gives 1 in its bin.

    Attributes:
        bins: ``(n_blocks, n_slots, n_rx, n_chips)``, the data.
        pilot_gains: ``(n_rx, n_tx)``, least squares on the pilots alone.
        known_gains: ``(n_rx, n_tx)``, least squares on all ``n_known_slots``, preamble included.
        noise: ``(n_rx,)``, the noise power in one bin.
        noise_dof: How many independent values each antenna's noise was measured on.
    """

    code: Code
    bins: IQ
    pilot_gains: IQ
    known_gains: IQ
    n_known_slots: int
    noise: Floats
    noise_dof: float

    @property
    def noise_power(self) -> float:
        """In the chirp bandwidth, at one antenna."""
        return float(self.noise.mean()) * self.bins.shape[-1]

    @property
    def signal_power(self) -> float:
        """At one antenna. The estimate's own noise is subtracted, so it can be negative."""
        bias = self.code.n_tx * float(self.noise.mean()) / self.n_known_slots
        return float(power(self.known_gains).mean()) - bias

    @property
    def snr(self) -> float:
        """Linear, and unbiased."""
        return self.signal_power / self.noise_power * (1 - 1 / (self.noise_dof * self.noise.size))

    @property
    def snr_db(self) -> float:
        return 10 * math.log10(max(self.snr, 1e-6))


def decide(observation: Observation, detector: Detector = "paper", gains: IQ | None = None) -> Ints:
    """The symbols, ``(n_symbols,)``."""
    combined = combine(
        observation.code, observation.bins, observation.pilot_gains if gains is None else gains
    )
    return (np.abs(combined) if detector == "paper" else combined.real).argmax(axis=-1).ravel()
