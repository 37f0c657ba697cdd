"""Ready-made problems. Each function takes its parameters by name, and returns a `Problem`."""

from .allen_cahn import allen_cahn, allen_cahn_2d, allen_cahn_3d
from .barkley import barkley
from .double_well import double_well
from .events import extreme_event, hot_boundary
from .fitzhugh_nagumo import fitzhugh_nagumo
from .gierer_meinhardt import gierer_meinhardt, gierer_meinhardt_2d

__all__ = [
    "allen_cahn",
    "allen_cahn_2d",
    "allen_cahn_3d",
    "barkley",
    "double_well",
    "extreme_event",
    "fitzhugh_nagumo",
    "gierer_meinhardt",
    "gierer_meinhardt_2d",
    "hot_boundary",
]
