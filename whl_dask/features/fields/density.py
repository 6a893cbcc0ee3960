"""The density: a sum of Gaussians, on small bricks of the grid around them or at any points."""

import math
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from whl_dask.errors import ParameterError
from whl_dask.hodge.gaussians import check_size
from whl_dask.hodge.lattice import Keys, Lattice, distinct, find
from whl_dask.solver.kernels.simd import LANES, exp2, kernel, load, splat, store
from whl_dask.solver.kernels.tiles import aligned
from whl_dask.solver.red_black import Floats, Singles

#: A brick has so many vertices along x and y, and one vector of them along z.
SIDE = 8
BRICK = np.array([SIDE, SIDE, LANES])
VOLUME = SIDE * SIDE * LANES

# A Gaussian is cut off below this share of the threshold. It must be this small, because a single
# vertex that falls outside is a cavity, and changes the escape times around it.
_NEGLIGIBLE = 2e-6
_CUTOFF = 3.5  # widths; at an atom, where ρ is 1 or more, the rest adds less than 1e-4
_BATCH = 10_000  # points


def density_at(points: Floats, centres: Floats, widths: Floats) -> Floats:
    """ρ at some of the atoms, with no grid."""
    tree, sums = KDTree(centres, balanced_tree=False), []
    for some in np.split(points, range(_BATCH, len(points), _BATCH)):
        near = KDTree(some, balanced_tree=False)
        pairs = near.sparse_distance_matrix(tree, _CUTOFF * widths.max(), output_type="ndarray")
        terms = np.exp(-np.square(pairs["v"] / widths[pairs["j"]]))
        sums.append(np.bincount(pairs["i"], terms, len(some)))
    return np.concatenate(sums, dtype=float)


class Density:
    """ρ(x) = Σᵢ exp(−(|x − centreᵢ| / widthᵢ)²), with lengths in grid spacings.

    Memory follows the number of centres, however far apart they lie.

    Attributes
    ----------
    values : ndarray
        The bricks, each in C order. The last is empty, and stands for all that are missing.
    """

    def __init__(self, centres: Floats, widths: Floats, threshold: float, spacing: float) -> None:
        reaches = widths * math.sqrt(-math.log(_NEGLIGIBLE * threshold))
        axes = np.ascontiguousarray(centres.T)
        if np.abs(axes).max() > 2**40:
            raise ParameterError("a coordinate is too far from the origin for the grid")
        starts = np.ceil(axes - reaches).astype(np.int64)
        first, counts = starts // BRICK[:, None], (2 * reaches).astype(np.int64) + 1
        spans = (counts.max() + BRICK - 2) // BRICK + 1
        self._lattice = Lattice.around(np.array([first.min(axis=1), first.max(axis=1) + spans]))
        moves = 2 * np.array(list(product(*map(range, spans)))) @ self._lattice.strides
        corners, home = np.unique(self._lattice.vertex_keys(first.T), return_inverse=True)
        reached = corners[:, None] + moves
        self._bricks = distinct(reached)
        check_size(len(self._bricks) * VOLUME, spacing)

        self.values = aligned(((len(self._bricks) + 1) * VOLUME,))
        self.values.fill(0)
        table = VOLUME * self._places(reached).reshape(-1, *spans)
        low, factors = first * BRICK[:, None], np.empty((2, spans[0] * LANES), np.float32)
        atoms = axes - low, starts - low, counts, -math.log2(math.e) / widths**2, home
        scratch = np.arange(LANES, dtype=np.float32), factors, np.empty(counts.max(), np.int64)
        _add_gaussians(*atoms, table, *scratch, self.values)

    def adjacent(self) -> Keys:
        """Each brick's neighbours towards −x, +x, −y, +y, −z and +z, shape (bricks, 6)."""
        return self._places(
            self._bricks[:, None] + np.outer(self._lattice.strides, [-2, 2]).ravel()
        )

    def offsets(self, vertices: Keys) -> Keys:
        """Where in `values` some vertices near the centres are, given as (n, 3)."""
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
    centres: Floats,
    starts: Keys,
    counts: Keys,
    rates: Floats,
    home: Keys,
    table: Keys,
    ticks: Singles,
    factors: Singles,
    rows: Keys,
    values: Singles,
) -> None:
    """Add 2^(rate · distance²) on a cube of ``count`` vertices along each side, from ``start``.

    Coordinates count from the first of the bricks whose offsets ``table[home]`` lists.
    """
    width = factors.shape[1]
    for atom in range(len(counts)):
        count, rate = counts[atom], splat(rates[atom])
        x, y, z = starts[0, atom], starts[1, atom], starts[2, atom]
        # A Gaussian is a product of one factor for each axis.
        for axis in range(2):
            for k in range(0, count, LANES):
                distances = load(ticks, 0) + splat(starts[axis, atom] + k - centres[axis, atom])
                store(factors, axis * width + k, exp2(rate * distances * distances))
        for layer in range((z + count - 1) // LANES + 1):
            distances = load(ticks, 0) + splat(layer * LANES - centres[2, atom])
            along = exp2(rate * distances * distances)
            for i in range(count):
                if i == 0 or (x + i) % SIDE == 0:
                    for j in range(count):
                        brick = table[home[atom], (x + i) // SIDE, (y + j) // SIDE, layer]
                        rows[j] = brick + (y + j) % SIDE * LANES
                row, plane = along * splat(factors[0, i]), (x + i) % SIDE * SIDE * LANES
                for j in range(count):
                    place = plane + rows[j]
                    store(values, place, load(values, place) + row * splat(factors[1, j]))
