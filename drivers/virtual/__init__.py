"""The virtual radio: simulated AD9361 boards that the unmodified libiio takes for real ones."""

from drivers.virtual._bench import Bench, Path
from drivers.virtual._board import FAULTS, BoardState
from drivers.virtual._descriptions import BOARDS, smallest_board
from drivers.virtual._server import VirtualRadio

__all__ = ["BOARDS", "FAULTS", "Bench", "BoardState", "Path", "VirtualRadio", "smallest_board"]
