"""Orthogonal space-time block codes (Tarokh, Jafarkhani and Calderbank 1999), as tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt

from dsp.arrays import IQ, Floats, mix

__all__ = ["Code", "code_for", "combine", "encode", "slot_gains"]


@dataclass(frozen=True)
class Code:
    """A code matrix: a row for each time slot, a column for each antenna.

    An entry of ``-2`` sends minus the block's second symbol. ``conjugated`` marks the rows that
    are sent conjugated, which turns their upchirps into downchirps.
    """

    name: str
    rows: tuple[tuple[int, ...], ...]
    conjugated: tuple[bool, ...]

    @property
    def n_tx(self) -> int:
        return len(self.rows[0])

    @property
    def n_slots(self) -> int:
        return len(self.rows)

    @cached_property
    def n_symbols(self) -> int:
        return max(abs(entry) for row in self.rows for entry in row)

    @property
    def rate(self) -> float:
        return self.n_symbols / self.n_slots

    @cached_property
    def signs(self) -> Floats:
        """``(n_slots, n_tx, n_symbols)``: the sign with which each antenna sends each symbol."""
        entries = np.array(self.rows)[..., None]
        sends = np.abs(entries) == np.arange(1, self.n_symbols + 1)
        return (np.sign(entries) * sends).astype(np.float32)

    @cached_property
    def conjugated_mask(self) -> npt.NDArray[np.bool_]:
        """``conjugated`` as an array, ``(n_slots,)``."""
        return np.array(self.conjugated)


_REAL_DESIGN = ((1, 2, 3, 4), (-2, 1, -4, 3), (-3, 4, 1, -2), (-4, -3, 2, 1))
_PLAIN_THEN_CONJUGATED = (False,) * 4 + (True,) * 4
_CODES = {
    code.n_tx: code
    for code in (
        Code("one antenna", ((1,),), (False,)),
        Code("G2", ((1, 2), (-2, 1)), (False, True)),
        Code("G3", tuple(row[:3] for row in _REAL_DESIGN) * 2, _PLAIN_THEN_CONJUGATED),
        Code("G4", _REAL_DESIGN * 2, _PLAIN_THEN_CONJUGATED),
    )
}


def code_for(n_tx: int) -> Code:
    """The code for ``n_tx`` transmit antennas."""
    if n_tx not in _CODES:
        raise ValueError(f"there are codes for 1 to {max(_CODES)} transmit antennas (got {n_tx})")
    return _CODES[n_tx]


def encode(code: Code, chirps: IQ) -> IQ:
    """Spread a block's chirps over antennas and slots, each antenna at 1/n_tx of the power.

    Args:
        chirps: ``(..., n_symbols, n_samples)``.

    Returns:
        ``(..., n_slots, n_tx, n_samples)``.
    """
    if chirps.shape[-2] != code.n_symbols:
        raise ValueError(f"{code.name} takes {code.n_symbols} symbols (got shape {chirps.shape})")
    entries = np.array(code.rows)
    slots = chirps[..., np.abs(entries) - 1, :]
    slots *= (np.sign(entries) / np.sqrt(code.n_tx)).astype(np.float32)[..., None]
    for slot in np.flatnonzero(code.conjugated_mask):
        np.conjugate(slots[..., slot, :, :], out=slots[..., slot, :, :])
    return slots


def slot_gains(code: Code, gains: IQ) -> IQ:
    """The gain with which each symbol reaches each antenna in each slot.

    Args:
        gains: ``(..., n_rx, n_tx)``, the voltage gain of each path.

    Returns:
        ``(..., n_symbols, n_slots, n_rx)``.
    """
    return code.signs.transpose(2, 0, 1) @ gains.swapaxes(-1, -2)[..., None, :, :]


def combine(code: Code, received: IQ, gains: IQ) -> IQ:
    """Separate the symbols of each block. The channel must hold still through a block.

    It is linear, so it serves for samples and for correlator bins alike.

    Args:
        received: ``(..., n_slots, n_rx, n)``.
        gains: ``(..., n_rx, n_tx)``.

    Returns:
        ``(..., n_symbols, n)``, scaled by the summed path power over ``rate * sqrt(n_tx)``.

    >>> code, gains = code_for(2), np.array([[1, 1j]])
    >>> received = gains @ encode(code, np.array([[1 + 0j], [2 + 0j]]))
    >>> (combine(code, received, gains).real / np.sqrt(2)).round(6).tolist()
    [[1.0], [2.0]]
    """
    if received.shape[-3:-1] != (code.n_slots, gains.shape[-2]):
        raise ValueError(
            f"'received' must hold {code.n_slots} slots of {gains.shape[-2]} antennas "
            f"(got shape {received.shape})"
        )
    weights, upright = slot_gains(code, gains).conj(), received
    if any(code.conjugated):
        upright = received.copy()
        for slot in np.flatnonzero(code.conjugated_mask):
            for part in (weights[..., slot, :], upright[..., slot, :, :]):
                np.conjugate(part, out=part)
    n_inputs = code.n_slots * gains.shape[-2]
    return mix(
        weights.reshape(*weights.shape[:-2], n_inputs),
        upright.reshape(*upright.shape[:-3], n_inputs, upright.shape[-1]),
    )
