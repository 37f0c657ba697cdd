"""Ready-made problems. Each function takes its parameters by name, and returns a `Problem`.

Each has a demo that states the same problem, as tests/test_library.py checks. Each is imported from
the module of its own name, whose later import would otherwise replace the function here.
"""

from .allen_cahn import allen_cahn
from .allen_cahn_2d import allen_cahn_2d
from .allen_cahn_3d import allen_cahn_3d
from .barkley import barkley
from .double_well import double_well
from .extreme_event import extreme_event
from .fitzhugh_nagumo import fitzhugh_nagumo
from .gierer_meinhardt import gierer_meinhardt
from .gierer_meinhardt_2d import gierer_meinhardt_2d
from .hot_boundary import hot_boundary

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
