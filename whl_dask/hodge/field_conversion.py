"""Between forms and the scalar or vector fields that they stand for.

A 1-form is a field's circulation along edges. In 3D, a 2-form is its flux through faces.
"""

from itertools import product

import numpy as np
from scipy import sparse

from whl_dask.hodge import checks
from whl_dask.hodge.cells import Cells
from whl_dask.hodge.lattice import find
from whl_dask.hodge.support import Floats


def form_of(cells: Cells, degree: int, function: checks.Function) -> Floats:
    """The field at each cell's centre, times the cell's measure."""
    if degree in (0, cells.dimension):
        values = checks.evaluate("the field", function, cells.centres(degree))
    else:
        vectors = checks.evaluate("the field", function, cells.centres(degree), cells.dimension)
        values = (vectors * _directions(cells, degree)).sum(axis=1)
    return values * cells.measures(degree)


def field_of(cells: Cells, degree: int, form: Floats) -> Floats:
    """For each m-cell, the form summed over its k-faces of one direction, over their measure."""
    faces = sparse.eye_array(len(form), format="csr")
    for lower in range(degree, cells.dimension):
        faces = abs(cells.differential(lower)) @ faces
    faces.data[:] = 1
    if degree in (0, cells.dimension):
        # A normal 0-form is zero at the vertices that its support leaves out.
        sizes = 2.0**cells.dimension if degree == 0 else cells.measures(degree)
        return np.asarray(faces @ form / sizes)
    directions = _directions(cells, degree)
    sizes = faces @ (np.abs(directions) * cells.measures(degree)[:, None])
    return np.asarray(faces @ (directions * form[:, None]) / sizes)


def interpolation(cells: Cells, points: Floats) -> sparse.csr_array:
    """The matrix that interpolates a normal 0-form multilinearly, with 0 at outside vertices."""
    lattice = cells.support.lattice
    first = np.array(lattice.low) // 2
    last = first + np.array(lattice.shape) // 2
    # The lattice's outermost vertices are outside, so they can stand for all that lie beyond.
    scaled = np.clip((points - cells.origin) / cells.spacing, first, last)
    low = np.minimum(np.floor(scaled).astype(np.int64), last - 1)
    corners = np.array(list(product((0, 1), repeat=cells.dimension)))
    shares = np.abs(1 - corners - (scaled - low)[:, None]).prod(axis=2)
    places, found = find(cells.keys(0), lattice.vertex_keys(low[:, None] + corners))
    entries = shares[found], (np.nonzero(found)[0], places[found])
    return sparse.csr_array(entries, shape=(len(points), len(cells.keys(0))))


def _directions(cells: Cells, degree: int) -> Floats:
    """Each edge's unit tangent, or each face's unit normal."""
    axes = cells.axes(degree)
    return np.asarray(axes if degree == 1 else ~axes * np.array([1, -1, 1]), dtype=float)
