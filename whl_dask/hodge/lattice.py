"""Integer keys for the cells of a Cartesian grid.

A cell is named by twice the grid coordinates of its centre. It extends along the axes where
that coordinate is odd, so its degree is the number of odd coordinates, and its faces are one
step away along those axes. Keys flatten these doubled coordinates; nothing is ever allocated
for the box that they span.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import ParameterError

Keys = NDArray[np.int64]


@dataclass(frozen=True)
class Lattice:
    """A box of doubled coordinates, from ``low`` (even) and of the given ``shape``."""

    low: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def around(cls, vertices: Keys) -> "Lattice":
        """The box that holds every cell that touches one of ``vertices``, shape (n, m)."""
        low = tuple(2 * int(value) - 2 for value in vertices.min(axis=0))
        high = tuple(2 * int(value) + 2 for value in vertices.max(axis=0))
        shape = tuple(last - first + 1 for first, last in zip(low, high, strict=True))
        if math.prod(shape) >= 2**63:
            sides = " × ".join(f"{side // 2:,}" for side in shape)
            raise ParameterError(f"the shape spans {sides} grid cells, too many to number")
        return cls(low, shape)

    @property
    def strides(self) -> Keys:
        """The change of key for one step along each axis."""
        return np.array([math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))])

    def vertex_keys(self, vertices: Keys) -> Keys:
        """Keys of the vertices with the given grid coordinates, shape (n, m)."""
        return self.cell_keys(2 * vertices)

    def cell_keys(self, doubled: Keys) -> Keys:
        """Keys of the cells whose centres have these doubled coordinates, shape (n, m)."""
        return np.asarray((doubled - np.array(self.low)) @ self.strides)

    def doubled(self, keys: Keys) -> Keys:
        """Twice the grid coordinates of each cell's centre, shape (n, m)."""
        return np.asarray(np.stack(np.unravel_index(keys, self.shape), axis=1) + self.low)

    def steps(self, count: int) -> Keys:
        """Every move of ±1 along exactly ``count`` axes, shape (moves, m)."""
        moves = np.array(list(product((-1, 0, 1), repeat=len(self.shape))))
        return moves[np.count_nonzero(moves, axis=1) == count]  # type: ignore[no-any-return]


def find(sorted_keys: Keys, keys: Keys) -> tuple[Keys, NDArray[np.bool_]]:
    """The place of each key among ``sorted_keys``, and whether it is there at all."""
    places = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return places, sorted_keys[places] == keys


def with_neighbours(vertices: Keys, diagonals: bool = True) -> Keys:
    """The given vertices and those one step away along an axis or a diagonal, each once."""
    lattice = Lattice.around(vertices)
    keys = start = lattice.vertex_keys(vertices)
    for stride in 2 * lattice.strides:
        moved = keys if diagonals else start
        keys = distinct(np.concatenate([moved - stride, keys, moved + stride]))
    return lattice.doubled(keys) // 2


def distinct(keys: Keys) -> Keys:
    """Sorted and each once. Quicker than `numpy.unique` on a few sorted runs."""
    keys = np.sort(keys, axis=None, kind="stable")
    return keys[np.r_[True, keys[1:] != keys[:-1]]]
