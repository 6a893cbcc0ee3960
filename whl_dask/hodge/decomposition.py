"""The weighted five-component Hodge decomposition of a vector field sampled at the vertices.

Component a at vertex v stands for the edge from v − e_a to v + e_a. Its weight is exp(−f) times
the area inside the shape of the faces across that edge, as in the tangential star. So the samples
are themselves a 1-form, and nothing is interpolated. The parts are the differences between
orthogonal projections on nested spaces, which makes them orthogonal whatever the grid.
"""

import warnings
from itertools import product

import numpy as np
from scipy import linalg, sparse

from whl_dask.hodge.boundary_potentials import wall_potentials
from whl_dask.hodge.cells import Cells
from whl_dask.hodge.spectrum import Spectrum, inverse_for
from whl_dask.hodge.stars import Stars
from whl_dask.hodge.support import Floats
from whl_dask.hodge.topology import components
from whl_dask.solver.general.multigrid import solve_definite

_DISTINCT = 1e-8  # a field that adds less than this share to a space is lost in rounding

PARTS = (
    "normal_gradient",
    "tangential_curl",
    "normal_harmonic",
    "tangential_harmonic",
    "central_harmonic",
)


class Decomposition:
    """The samples that have weight, and the five spaces.

    ``stars`` belong to the normal ``cells`` and hold −f: the flux exp(−f) u is their (m−1)-form.

    Attributes
    ----------
    vertices, axis, weights
        Each sample's vertex key, component, and weight in the inner product.
    """

    def __init__(self, cells: Cells, stars: Stars) -> None:
        stars.check_size()
        self._cells, self._stars = cells, stars
        top, strides = cells.dimension, cells.support.lattice.strides
        faces, axes = cells.keys(top - 1), cells.axes(top - 1)
        across, along = np.argmin(axes, axis=1), strides[np.nonzero(axes)[1]].reshape(-1, top - 1)
        corners = faces[:, None] + along @ np.array(list(product((-1, 1), repeat=top - 1))).T
        samples, rows = np.unique(corners * top + across[:, None], return_inverse=True)
        self.vertices, self.axis = np.divmod(samples, top)

        columns = np.repeat(np.arange(len(faces)), corners.shape[1])
        share = np.full(corners.size, cells.spacing / corners.shape[1])
        self._gather = sparse.csr_array((share, (rows.ravel(), columns)))
        self._signs = 1 - 2 * (across % 2)
        self.weights = self._gather @ (cells.spacing * np.exp(-stars.log(top - 1)))

        ends = self.vertices + np.outer([-2, 2], strides[self.axis])
        self._nodes, places = np.unique(ends.ravel(), return_inverse=True)
        entries = np.repeat([-1.0, 1.0], len(samples)), (np.tile(range(len(samples)), 2), places)
        self._incidence = sparse.csr_array(entries)
        self._gradient = sparse.diags_array(np.sqrt(self.weights)) @ self._incidence
        self._pieces = components(places.reshape(2, -1), len(self._nodes))

    def split(self, field: Floats) -> Floats:
        """The parts of ``field``, given at the samples, in the order of `PARTS`."""
        root, top = np.sqrt(self.weights), self._cells.dimension
        field = root * field

        # The best-connected node of each piece is grounded.
        order = np.argsort(-self._gradient.power(2).sum(axis=0))
        free = np.sort(np.delete(order, np.unique(self._pieces[order], return_index=True)[1]))
        loops = self._gather @ (self._signs[:, None] * self._fluxes()) / root[:, None]
        gradient, circling = self._project(self._gradient[:, free], loops, field)

        areas = (self._gather @ self._cells.fractions(top - 1))[:, None] * np.eye(top)[self.axis]
        walls = np.linalg.norm(self._incidence.T @ areas, axis=1)
        vanishing, levels = wall_potentials(
            self._cells.support, self._nodes, self._incidence, walls
        )
        normal, between = self._project(self._gradient @ vanishing, self._gradient @ levels, field)

        curl, central = field - gradient - circling, gradient - normal - between
        return np.asarray(np.stack([normal, curl, between, circling, central]) / root)

    def _fluxes(self) -> Floats:
        """The fluxes through the faces of the fields that circle the shape's β₁ loops."""
        cells, degree = self._cells, self._cells.dimension - 1
        spectrum = Spectrum(cells, self._stars, cells.differential)
        return spectrum.eigenforms(degree, cells.kernel(degree), "weighted")[1]

    def _project(
        self, space: sparse.csr_array, extra: Floats, field: Floats
    ) -> tuple[Floats, Floats]:
        """The projections of ``field`` on the columns of ``space``, and on what ``extra`` adds."""
        matrix, flat = sparse.csr_array(space.T @ space), np.zeros(space.shape[1])
        inverse = inverse_for(self._cells, matrix, lambda: (flat, flat))

        def project(column: Floats) -> Floats:
            return np.asarray(space @ solve_definite(matrix, inverse, space.T @ column))

        added = extra / (np.linalg.norm(extra, axis=0) + 1e-300)
        for least in (_DISTINCT, 0.5):  # twice, since the first can cancel nearly everything
            for column in added.T:
                column -= project(column)
            added, sizes, _ = linalg.svd(added, full_matrices=False)
            added = added[:, sizes > least]
        if added.shape != extra.shape:
            warnings.warn(
                "a harmonic field is left in another part: a cavity or a loop is too small for "
                "the grid, or the weight is too steep",
                stacklevel=5,
            )
        return project(field), added @ (added.T @ field)
