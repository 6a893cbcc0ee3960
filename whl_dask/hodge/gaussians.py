"""A sum of Gaussians on the grid, sampled only near their centres."""

import math
from itertools import product

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import ParameterError
from whl_dask.hodge.lattice import Keys, Lattice, find, with_neighbours

Floats = NDArray[np.float64]

_BRICK = 8  # vertices along a side of the small dense arrays that hold the sum
_MAX_SAMPLES = 2**29  # 4 GiB of them
_NEGLIGIBLE = 1e-13  # a Gaussian is cut off below this fraction of the threshold


def gaussian_level_set(
    centres: Floats, width: float, threshold: float, spacing: float, diagonals: bool = False
) -> tuple[Keys, Floats]:
    """Sample φ(x) = threshold − Σᵢ exp(−(|x − xᵢ| / width)²) in and just around its inside.

    Memory follows the number of centres, however far apart they lie.

    Returns
    -------
    vertices, level
        Grid coordinates, shape (n, m), of the inside vertices and their neighbours along the
        axes (and the ``diagonals``), and φ at each.
    """
    dimension = centres.shape[1]
    reach = width * math.sqrt(-math.log(_NEGLIGIBLE * min(threshold, 1))) / spacing + 1
    scaled = centres / spacing
    if np.abs(scaled).max() + reach > 2**40:
        raise ParameterError("a coordinate is too far from the origin for the grid")
    low = np.floor((scaled - reach) / _BRICK).astype(np.int64)
    span = math.ceil(2 * reach / _BRICK) + 1
    check_size((span * _BRICK) ** dimension, spacing)
    offsets = np.array(list(product(range(span), repeat=dimension)))

    lattice = Lattice.around(np.concatenate([low, low + span]))
    corners, moves = lattice.vertex_keys(low), 2 * offsets @ lattice.strides
    bricks = np.unique(np.unique(corners)[:, None] + moves)
    check_size(len(bricks) * _BRICK**dimension, spacing)

    density = np.zeros((len(bricks), _BRICK**dimension))
    ticks = np.arange(span * _BRICK).reshape(span, _BRICK)
    for start, corner in zip(low * _BRICK - scaled, corners, strict=True):
        # A Gaussian is a product of one factor per axis, and so is its layout in bricks.
        bump = np.ones((1, 1))
        for along in start:
            factor = np.exp(-(((along + ticks) * (spacing / width)) ** 2))
            bump = (bump[:, None, :, None] * factor[:, None, :]).reshape(len(bump) * span, -1)
        density[np.searchsorted(bricks, corner + moves)] += bump

    brick, within = np.nonzero(density >= threshold)
    side = (_BRICK,) * dimension
    inside = lattice.doubled(bricks[brick]) // 2 * _BRICK
    inside += np.stack(np.unravel_index(within, side), axis=1)
    if not len(inside):
        return inside, np.empty(0)
    vertices = with_neighbours(inside, diagonals)
    brick, sampled = find(bricks, lattice.vertex_keys(vertices // _BRICK))
    within = np.ravel_multi_index(tuple((vertices % _BRICK).T), side)
    return vertices, threshold - np.where(sampled, density[brick, within], 0)


def check_size(samples: int, spacing: float) -> None:
    """Refuse a grid that would not fit in memory."""
    if samples > _MAX_SAMPLES:
        raise ParameterError(
            f"a spacing of {spacing:g} needs {samples:,} grid vertices here, and the limit is "
            f"{_MAX_SAMPLES:,}: use a larger spacing"
        )
