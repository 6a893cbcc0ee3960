"""A shape on a grid, and all that can be asked of it."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from whl_dask.errors import ParameterError
from whl_dask.hodge import checks, datasets
from whl_dask.hodge.cells import Cells
from whl_dask.hodge.checks import Function
from whl_dask.hodge.diffusion import Diffusion
from whl_dask.hodge.field_conversion import interpolation
from whl_dask.hodge.operators import Operators
from whl_dask.hodge.persistence import persistent_betti, persistent_eigenvalues
from whl_dask.hodge.sampling import EmptyShapeError, LevelSet, build_support
from whl_dask.hodge.spectrum import Spectrum
from whl_dask.hodge.stars import Stars
from whl_dask.hodge.support import Floats

if TYPE_CHECKING:
    import xarray


class Manifold:
    """The set {φ ≤ isovalue} on a grid. Made by `manifold`, `from_array` and `from_points`.

    In every method, ``boundary`` is ``normal`` or ``tangential``, ``weight`` is the function f of
    points with shape (n, m), and ``star`` is ``hodge`` or ``big``.
    """

    def __init__(self, source: LevelSet, isovalue: float = 0.0) -> None:
        self._source, self._isovalue = source, isovalue
        self._supports: dict[str, Cells] = {}
        self._cells("normal")

    def __repr__(self) -> str:
        inside = len(self._cells("normal").keys(0))
        return f"<{self.dimension}D Manifold: {inside:,} vertices, spacing {self.spacing:g}>"

    @property
    def dimension(self) -> int:
        """m: 2 or 3."""
        return len(self._source.origin)

    @property
    def spacing(self) -> float:
        """The side of a grid cell."""
        return self._source.spacing

    @property
    def grid(self) -> tuple[Floats, ...]:
        """The vertices' coordinates along each axis, for the fields of `decompose`."""
        ranges = zip(self._source.origin, *self._source.box(self._isovalue), strict=True)
        return tuple(start + self.spacing * np.arange(low, high + 1) for start, low, high in ranges)

    def at(self, isovalue: float) -> "Manifold":
        """The shape where the same level set is at most ``isovalue``."""
        return Manifold(self._source, checks.number("isovalue", isovalue))

    def betti(self, boundary: str = "normal") -> tuple[int, ...]:
        """(β₀, …, β_(m−1)), counted on the complex.

        Except in an array, the two supports sample the shape half a cell apart. They agree if the
        grid resolves it.
        """
        return self._cells(boundary).betti[:-1]

    def operators(
        self, boundary: str = "normal", weight: Function | None = None, star: str = "hodge"
    ) -> Operators:
        """The drifting operators: the plain differential, and stars weighted by exp(−f)."""
        cells = self._cells(boundary)
        return Operators(cells, Stars(cells, weight, star))

    def witten(self, weight: Function, boundary: str = "normal", star: str = "hodge") -> Operators:
        """Witten's operators: the differential exp(−f) d exp(f), and plain stars."""
        cells = self._cells(boundary)
        return Operators(cells, Stars(cells, None, star), Stars(cells, weight, star))

    def eigenvalues(
        self,
        degree: int,
        boundary: str = "normal",
        weight: Function | None = None,
        star: str = "hodge",
        modes: int = 10,
        mass: str = "identity",
    ) -> Floats:
        """The lowest eigenvalues, ascending, zeros included: see `Operators.eigenvalues`."""
        return self.operators(boundary, weight, star).eigenvalues(degree, modes, mass)

    def escape_time(
        self, points: ArrayLike, weight: Function | None = None, *, tolerance: float = 1e-6
    ) -> Floats:
        """The mean time that a diffusing particle needs to leave the shape from each point.

        This is the solution of Δ u = 1 in degree 0 with u = 0 on the boundary, interpolated
        linearly along each axis with 0 at the vertices outside.

        Parameters
        ----------
        points : array, shape (n, m)
        weight : function of points, optional
            f. The particle drifts towards low f.
        tolerance : float
            The largest |Δ u − 1| at any vertex, which bounds the relative error at every point.

        Returns
        -------
        ndarray, shape (n,)
            In units of length squared. It is 0 at points that are a cell or more outside.

        Examples
        --------
        >>> from whl_dask import hodge
        >>> ball = hodge.from_points([[0, 0, 0]], radius=3, spacing=0.25)
        >>> ball.escape_time([[0, 0, 0], [2, 0, 0], [9, 0, 0]]).round(1).tolist()  # (9 − r²) / 6
        [1.5, 0.8, 0.0]
        """
        places, cells = checks.numbers("points", points), self._cells("normal")
        if places.ndim != 2 or places.shape[1] != self.dimension:
            raise ParameterError(
                f"points must have shape (n, {self.dimension}), not {places.shape}"
            )
        diffusion = Diffusion(Spectrum(cells, Stars(cells, weight, "hodge"), cells.differential), 0)
        times = diffusion.escape_times(checks.tolerance(tolerance))
        return np.asarray(interpolation(cells, places) @ times)

    def decompose(
        self, field: Function | ArrayLike, weight: Function | None = None
    ) -> "xarray.Dataset":
        """The five orthogonal parts of a vector field: a function, or samples on `grid`.

        Samples have shape (nx, ny, 2) or (nx, ny, nz, 3), and may be NaN outside the shape. The
        result has each part in that shape, their sum ``field``, the mask ``inside``, and
        ``weight``: the inner product of u and v is ``(weight * u * v).sum()``.
        """
        cells = self._cells("normal")
        low = self._source.box(self._isovalue)[0]
        return datasets.decomposition(cells, self.grid, low, field, weight)

    def filtration(
        self,
        isovalues: Iterable[float],
        degrees: Iterable[int] | None = None,
        boundary: str = "normal",
        weight: Function | None = None,
        star: str = "hodge",
        modes: int = 10,
        mass: str = "identity",
    ) -> "xarray.Dataset":
        """``betti`` (isovalue, order) and ``eigenvalue`` (isovalue, degree, mode) of each `at`.

        ``degrees`` are all of them by default. An empty level has zeros and NaN.
        """
        levels, top = checks.numbers("isovalues", checks.listed(isovalues)).ravel(), self.dimension
        wanted = checks.listed(range(top + 1) if degrees is None else degrees)
        wanted = [checks.whole("degree", degree, 0, top) for degree in wanted]
        betti = np.zeros((len(levels), top), dtype=int)
        values = np.full((len(levels), len(wanted), checks.whole("modes", modes, 1)), np.nan)
        for index, level in enumerate(levels):
            if cells := self._level(level, boundary):
                betti[index] = cells.betti[:-1]
                operators = Operators(cells, Stars(cells, weight, star))
                for place, degree in enumerate(wanted):
                    values[index, place] = operators.eigenvalues(degree, modes, mass)
        mass = Stars(self._cells("normal"), None, star).mass(mass)
        settings = {"boundary": boundary, "star": star, "mass": mass, "spacing": self.spacing}
        return datasets.filtration(levels, wanted, betti, values, settings)

    def persistent_betti(
        self, low: float, high: float, boundary: str = "normal"
    ) -> tuple[int, ...]:
        """How many of the components, loops and cavities at one isovalue last to a higher one."""
        small, large = self._levels(low, high, boundary)
        return tuple(
            persistent_betti(small, large, order) if small and large else 0
            for order in range(self.dimension)
        )

    def persistent_eigenvalues(
        self,
        low: float,
        high: float,
        degree: int,
        boundary: str = "normal",
        weight: Function | None = None,
        star: str = "hodge",
        modes: int = 10,
        mass: str = "identity",
    ) -> Floats:
        """The lowest eigenvalues of the persistent Laplacian from one isovalue to a higher one.

        Its zeros number a persistent Betti number. For equal isovalues it is the Laplacian.
        """
        degree = checks.whole("degree", degree, 0, self.dimension)
        modes, (first, last) = checks.whole("modes", modes, 1), self._levels(low, high, boundary)
        if not (first and last):
            return np.full(modes, np.nan)
        small, large = (Spectrum(c, Stars(c, weight, star), c.differential) for c in (first, last))
        return persistent_eigenvalues(small, large, degree, modes, small.stars.mass(mass))

    def to_vtk(self, path: str | os.PathLike[str]) -> None:
        """Write the normal support to a ``.vtu`` file. The shape is where ``level`` ≤ 0."""
        self.operators().to_vtk(path)

    def _cells(self, boundary: str) -> Cells:
        if checks.choice("boundary", boundary, "normal", "tangential") not in self._supports:
            self._supports[boundary] = _sample(self._source, self._isovalue, boundary)
        return self._supports[boundary]

    def _level(self, isovalue: float, boundary: str) -> Cells | None:
        checks.choice("boundary", boundary, "normal", "tangential")
        try:
            return _sample(self._source, checks.number("an isovalue", isovalue), boundary)
        except EmptyShapeError:
            return None

    def _levels(self, low: float, high: float, boundary: str) -> tuple[Cells | None, Cells | None]:
        if checks.number("low", low) > checks.number("high", high):
            raise ParameterError(f"low must not be above high, as {low:g} is above {high:g}")
        return self._level(low, boundary), self._level(high, boundary)


def _sample(source: LevelSet, isovalue: float, boundary: str) -> Cells:
    shift = source.dual_shift if boundary == "tangential" else 0.0
    support = build_support(*source.sample(shift, isovalue), source.spacing)
    return Cells(support, source.origin + shift * source.spacing, boundary == "tangential")
