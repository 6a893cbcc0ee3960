"""Results as labelled arrays. xarray is imported on first use, since it can bring in Dask."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from whl_dask.errors import ParameterError
from whl_dask.hodge import checks
from whl_dask.hodge.cells import Cells
from whl_dask.hodge.decomposition import PARTS, Decomposition
from whl_dask.hodge.gaussians import check_size
from whl_dask.hodge.lattice import Keys
from whl_dask.hodge.stars import Stars
from whl_dask.hodge.support import Floats

if TYPE_CHECKING:
    import xarray


def decomposition(
    cells: Cells,
    grid: tuple[Floats, ...],
    low: Keys,
    field: checks.Function | ArrayLike,
    weight: checks.Function | None,
) -> "xarray.Dataset":
    """Split a field on ``grid``, whose first vertex is ``low``."""
    import xarray

    top, lattice = cells.dimension, cells.support.lattice
    names, shape = ("x", "y", "z")[:top], (*map(len, grid), top)
    check_size(math.prod(shape), cells.spacing)
    opposite = None if weight is None else lambda x: -checks.evaluate("weight", weight, x)
    problem = Decomposition(cells, Stars(cells, opposite, "hodge"))
    vertices, inner = (lattice.doubled(keys) // 2 for keys in (problem.vertices, cells.keys(0)))
    places, inside = (*(vertices - low).T, problem.axis), np.zeros(shape[:-1], dtype=bool)
    inside[tuple((inner - low).T)] = True

    if callable(field):
        samples, points = np.full(shape, np.nan), cells.origin + cells.spacing * vertices
        samples[places[:-1]] = checks.evaluate("field", field, points, top, finite=False)
    else:
        if isinstance(field, xarray.DataArray) and set(field.dims) == {*names, "component"}:
            field = field.transpose(*names, "component")
        samples = checks.numbers("field", field, finite=False)
        if samples.shape != shape:
            raise ParameterError(f"field must have the grid's shape {shape}, not {samples.shape}")
        samples[np.ma.getmask(field)] = np.nan
    if not np.isfinite(samples[inside]).all():
        raise ParameterError("field must be finite inside the shape")
    values = samples[places]
    if (missing := ~np.isfinite(values)).any():
        nearest = inner[KDTree(inner).query(vertices[missing])[1]]
        values[missing] = samples[*(nearest - low).T, problem.axis[missing]]

    def on_grid(numbers: Floats, fill: float = np.nan) -> tuple[tuple[str, ...], Floats]:
        array = np.full(shape, fill, dtype=float)
        array[places] = numbers
        return (*names, "component"), array

    parts = dict(zip(PARTS, map(on_grid, problem.split(values)), strict=True))
    facts = {"field": on_grid(values), "weight": on_grid(problem.weights, 0)}
    return xarray.Dataset(
        {**parts, **facts, "inside": (names, inside)},
        coords={**dict(zip(names, grid, strict=True)), "component": list(names)},
    )


def filtration(
    isovalues: Floats,
    degrees: list[int],
    betti: NDArray[np.int64],
    eigenvalues: Floats,
    settings: dict[str, Any],
) -> "xarray.Dataset":
    """Label the Betti numbers and spectra of a filtration."""
    import xarray

    return xarray.Dataset(
        {
            "betti": (("isovalue", "order"), betti),
            "eigenvalue": (("isovalue", "degree", "mode"), eigenvalues),
        },
        coords={
            "isovalue": isovalues,
            "order": np.arange(betti.shape[1]),
            "degree": np.array(degrees, dtype=int),
            "mode": np.arange(1, eigenvalues.shape[2] + 1),
        },
        attrs=settings,
    )
