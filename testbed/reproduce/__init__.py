"""The figures and claims of Ma, Cai, Fang, Chen and Han (arXiv 2006.15535)."""

from testbed.reproduce._claims import Claim, check_claims
from testbed.reproduce._figures import FIGURES, draw_figure, save_with_data
from testbed.reproduce._study import SOURCES, Study

__all__ = ["FIGURES", "SOURCES", "Claim", "Study", "check_claims", "draw_figure", "save_with_data"]
