"""The three ways to describe a shape."""

import numpy as np
from numpy.typing import ArrayLike

from whl_dask.errors import ParameterError
from whl_dask.hodge import checks
from whl_dask.hodge.sampling import Cloud, Formula, Samples
from whl_dask.hodge.shape import Manifold

_MAX_INDEX = 2**40


def manifold(level_set: checks.Function, bounds: ArrayLike, spacing: float) -> Manifold:
    """The shape where a function is negative or zero.

    Parameters
    ----------
    level_set
        Maps points, shape (n, 2) or (n, 3), to n values. It is called within ``bounds``, and up
        to one cell beyond them where the shape comes that close.
    bounds
        One (low, high) pair per axis. The shape must not touch them.
    spacing
        Side of a grid cell. Vertices lie at its whole multiples.
    """
    limits, spacing = checks.numbers("bounds", bounds), checks.number("spacing", spacing, True)
    if limits.shape not in ((2, 2), (3, 2)) or (limits[:, 0] >= limits[:, 1]).any():
        raise ParameterError("bounds must be two or three (low, high) pairs, with low < high")
    if np.abs(limits).max() > _MAX_INDEX * spacing:
        raise ParameterError(f"a spacing of {spacing:g} is too fine for these bounds")
    return Manifold(Formula(level_set, limits.T, spacing, np.zeros(len(limits))))


def from_array(values: ArrayLike, spacing: float = 1.0, origin: ArrayLike = 0.0) -> Manifold:
    """The shape where a sampled level set is negative or zero, or where a boolean mask is true.

    ``values[i, j]`` or ``values[i, j, k]`` lies at ``origin + spacing * (i, j, k)``. A mask's
    boundary runs halfway between its samples. The shape must not reach the array's edge.
    """
    if np.ma.is_masked(values):
        raise ParameterError("values has masked entries: fill them first")
    level = checks.numbers("values", values)
    if np.asarray(values).dtype == bool:
        level = 0.5 - level
    elif level.size and level.min() == 0 and np.isin(level, (0, level.max())).all():
        raise ParameterError("values looks like a mask: pass it as booleans, true inside")
    if level.ndim not in (2, 3) or not level.size:
        raise ParameterError(f"values must be a 2D or 3D array, not of shape {level.shape}")
    start = checks.numbers("origin", origin)
    if start.shape not in ((), (level.ndim,)):
        raise ParameterError(f"origin must be one number or {level.ndim}")
    spacing = checks.number("spacing", spacing, True)
    return Manifold(Samples(level, spacing, start + np.zeros(level.ndim)))


def from_points(
    points: ArrayLike, radius: float, spacing: float, isovalue: float | None = None
) -> Manifold:
    """The union of balls around points, shape (n, 2) or (n, 3), however far apart they lie.

    Its level set is the distance to the nearest point, less ``radius``. With an ``isovalue``, the
    shape is instead the paper's: −Σᵢ exp(−(|x − xᵢ| / radius)²) ≤ isovalue. For a protein that is
    ``from_points(positions, 1.7, 1.0, isovalue=-0.1)``.
    """
    centres = checks.numbers("points", points)
    if centres.ndim != 2 or centres.shape[1] not in (2, 3) or not len(centres):
        raise ParameterError(f"points must have shape (n, 2) or (n, 3), not {centres.shape}")
    radius, spacing = checks.number("radius", radius, True), checks.number("spacing", spacing, True)
    if np.abs(centres).max() > _MAX_INDEX * spacing:
        raise ParameterError("a coordinate is too far from the origin for the grid")
    cloud = Cloud(centres, radius, isovalue is not None, spacing, np.zeros(centres.shape[1]))
    return Manifold(cloud, 0.0 if isovalue is None else checks.number("isovalue", isovalue))
