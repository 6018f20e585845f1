"""The paper's experiment without waveforms: ideal synchronisation, and a new fade for each block.

It shares no formula with ``dsp.theory``, so that each checks the other.
"""

from dsp.montecarlo._simulate import SimulatedBer, simulate_ber

__all__ = ["SimulatedBer", "simulate_ber"]
