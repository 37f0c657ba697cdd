"""A regular grid on a box, as plain numbers."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Grid:
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    counts: tuple[int, ...]
    periodic: tuple[bool, ...]
    shape: str

    @property
    def cell_count(self) -> int:
        return math.prod(self.counts) * {"triangle": 2, "tetrahedron": 6}.get(self.shape, 1)

    def halved(self) -> "Grid":
        """Half the cells in each direction that can spare them."""
        return replace(self, counts=tuple((n + 1) // 2 if n >= 8 else n for n in self.counts))
