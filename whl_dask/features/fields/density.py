"""A sum of Gaussians in float32, kept in small bricks of the grid around their centres."""

import math
from itertools import product

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import ParameterError
from whl_dask.hodge.gaussians import check_size
from whl_dask.hodge.lattice import Keys, Lattice, distinct, find
from whl_dask.solver.kernels.simd import LANES, exp2, kernel, load, splat, store

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]

#: A brick has so many vertices along x and y, and one vector of them along z.
SIDE = 8
BRICK = np.array([SIDE, SIDE, LANES])
VOLUME = SIDE * SIDE * LANES

# A Gaussian is cut off below this share of the threshold. It must be this small, because a single
# vertex that falls outside is a cavity, and changes the escape times around it.
_NEGLIGIBLE = 1e-6


class Density:
    """ρ(x) = Σᵢ exp(−(|x − centreᵢ| / widthᵢ)²), with lengths in grid spacings.

    Memory follows the number of centres, however far apart they lie.

    Attributes
    ----------
    values : ndarray, shape (bricks + 1, 8, 8, 16)
        The last brick is empty, and stands for all that are missing.
    """

    def __init__(self, centres: Floats, widths: Floats, threshold: float, spacing: float) -> None:
        floor = _NEGLIGIBLE * threshold
        reaches = widths * math.sqrt(-math.log(floor))
        axes = np.ascontiguousarray(centres.T)
        if np.abs(axes).max() > 2**40:
            raise ParameterError("a coordinate is too far from the origin for the grid")
        first = np.floor(np.ceil(axes - reaches) / BRICK[:, None]).astype(np.int64)
        spans = (int(2 * reaches.max()) + BRICK - 1) // BRICK + 1
        check_size(int(spans.prod()) * VOLUME, spacing)
        self._lattice = Lattice.around(np.array([first.min(axis=1), first.max(axis=1) + spans]))
        moves = 2 * np.array(list(product(*map(range, spans)))) @ self._lattice.strides
        corners, home = np.unique(self._lattice.vertex_keys(first.T), return_inverse=True)
        self._bricks = distinct(corners[:, None] + moves)
        check_size(len(self._bricks) * VOLUME, spacing)

        self.values = np.zeros((len(self._bricks) + 1, *BRICK), np.float32)
        table = self._places(corners[:, None] + moves).reshape(-1, *spans)
        factors, ticks = np.empty((3, spans[0] * LANES), np.float32), np.arange(LANES, dtype="f4")
        offsets = axes - first * BRICK[:, None]
        _add_gaussians(offsets, widths, reaches, floor, home, table, ticks, factors, self.values)

    def adjacent(self) -> Keys:
        """Each brick's neighbours towards −x, +x, −y, +y, −z and +z, shape (bricks, 6)."""
        return self._places(
            self._bricks[:, None] + np.outer(self._lattice.strides, [-2, 2]).ravel()
        )

    def offsets(self, vertices: Keys) -> Keys:
        """Where in the flattened `values` some vertices near the centres are, given as (n, 3)."""
        x, y, z = vertices.T
        brick = self._places(
            self._lattice.vertex_keys(np.array([x // SIDE, y // SIDE, z // LANES]).T)
        )
        return np.asarray(((brick * SIDE + x % SIDE) * SIDE + y % SIDE) * LANES + z % LANES)

    def _places(self, keys: Keys) -> Keys:
        places, found = find(self._bricks, keys)
        return np.where(found, places, len(self._bricks))


@kernel
def _add_gaussians(
    offsets: Floats,
    widths: Floats,
    reaches: Floats,
    floor: float,
    home: Keys,
    table: Keys,
    ticks: Singles,
    factors: Singles,
    values: Singles,
) -> None:
    """``offsets`` are from the first of the bricks that ``table[home]`` lists for each centre."""
    for atom in range(len(widths)):
        reach, rate = reaches[atom], splat(-math.log2(math.e) / (widths[atom] * widths[atom]))
        # A Gaussian is a product of one factor for each axis.
        for axis in range(3):
            for start in range(0, int(offsets[axis, atom] + reach) + 1, LANES):
                distances = load(ticks, 0) + splat(start - offsets[axis, atom])
                powers = rate * distances * distances
                store(factors, axis * factors.shape[1] + start, exp2(powers))
        x, y, z = offsets[0, atom], offsets[1, atom], offsets[2, atom]
        for layer in range(int(z + reach) // LANES + 1):
            along = load(factors, 2 * factors.shape[1] + layer * LANES)
            for i in range(np.uint64(math.ceil(x - reach)), np.uint64(x + reach + 1)):
                row = along * splat(factors[0, i])
                for j in range(np.uint64(math.ceil(y - reach)), np.uint64(y + reach + 1)):
                    if factors[0, i] * factors[1, j] > floor:
                        brick = table[home[atom], i // SIDE, j // SIDE, layer]
                        place = ((brick * SIDE + i % SIDE) * SIDE + j % SIDE) * LANES
                        store(values, place, load(values, place) + row * splat(factors[1, j]))
