"""The weighted differentials, stars, codifferentials and Laplacians on one support."""

import os

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from whl_dask.errors import ParameterError
from whl_dask.hodge import checks, field_conversion
from whl_dask.hodge.cells import Cells
from whl_dask.hodge.diffusion import Diffusion
from whl_dask.hodge.spectrum import Spectrum
from whl_dask.hodge.stars import Stars, conjugated
from whl_dask.hodge.support import Floats
from whl_dask.hodge.vtk import write_vtk


class Operators:
    """The operators of a shape for one boundary condition, weight and kind of star.

    Made by `Manifold.operators` and `Manifold.witten`. A k-form is a vector with its integral over
    each k-cell, in the order of `centres`. Matrices are SciPy CSR arrays.
    """

    def __init__(self, cells: Cells, stars: Stars, twist: Stars | None = None) -> None:
        self._cells, self._stars, self._twist = cells, stars, twist
        self._diffusions: dict[int, Diffusion] = {}

    def centres(self, degree: int) -> Floats:
        """The centres of the k-cells, shape (cells, m)."""
        return self._cells.centres(self._degree(degree))

    def axes(self, degree: int) -> NDArray[np.bool_]:
        """The axes along which each k-cell extends, shape (cells, m). Their order orients it."""
        return self._cells.axes(self._degree(degree))

    def differential(self, degree: int) -> sparse.csr_array:
        """D_k, from k-forms to (k+1)-forms. For Witten's operators, W⁻¹ D_k W."""
        return self._differential(self._degree(degree))

    def star(self, degree: int) -> sparse.csr_array:
        """The diagonal S_k W_k⁻¹, so that the weighted inner product is ``a @ star @ b``."""
        self._stars.check_size()
        return sparse.diags_array(np.exp(self._stars.log(self._degree(degree))), format="csr")

    def codifferential(self, degree: int) -> sparse.csr_array:
        """δ_k = S⁻¹ Dᵀ S, from k-forms to (k−1)-forms: the adjoint of D_(k−1)."""
        degree, log = self._degree(degree), self._stars.log
        return conjugated(self._differential(degree - 1).T, -log(degree - 1), log(degree))

    def laplacian(self, degree: int) -> sparse.csr_array:
        """The symmetric L_k = Dᵀ S D + S D S⁻¹ Dᵀ S, which is the star times D δ + δ D."""
        self._stars.check_size()
        factor = self._spectrum.factor(self._degree(degree), "identity")
        return sparse.csr_array(factor.T @ factor)

    def eigenvalues(self, degree: int, modes: int = 10, mass: str = "identity") -> Floats:
        """The lowest λ of L v = λ M v, ascending, with exact zeros; NaN if there are no more.

        M is the weighted star. With BIG stars and ``mass="identity"`` it is the identity.
        """
        modes = checks.whole("modes", modes, 1)
        return self._spectrum.eigenvalues(self._degree(degree), modes, self._stars.mass(mass))

    def eigenforms(
        self, degree: int, modes: int = 10, mass: str = "identity"
    ) -> tuple[Floats, Floats]:
        """`eigenvalues`, and their M-orthonormal forms as columns, shape (cells, modes)."""
        modes = checks.whole("modes", modes, 1)
        return self._spectrum.eigenforms(self._degree(degree), modes, self._stars.mass(mass))

    def harmonic_fields(self, degree: int) -> Floats:
        """A basis of the closed and coclosed k-forms, orthonormal in the weighted inner product.

        There are β_(m−k) columns for the normal boundary condition, and β_k for the tangential.
        """
        degree = self._degree(degree)
        return self._spectrum.eigenforms(degree, self._cells.kernel(degree), "weighted")[1]

    def singular_values(self, degree: int, modes: int = 10) -> Floats:
        """The lowest non-zero singular values of S^½ D_k S^-½, ascending.

        The squares of those of degrees k − 1 and k are the non-zero eigenvalues of degree k, with
        the weighted star as the mass.
        """
        degree = checks.whole("degree", degree, 0, self._cells.dimension - 1)
        return self._spectrum.singular_values(degree, checks.whole("modes", modes, 1))

    def solve(
        self, degree: int, form: ArrayLike, shift: float = 0.0, *, tolerance: float = 1e-6
    ) -> Floats:
        """The k-form u with (Δ + shift) u = form, where Δ = star(k)⁻¹ laplacian(k).

        Parameters
        ----------
        form : array, shape (cells,) or (cells, r)
            Columns are solved together. The result has the same shape.
        shift : float
            Zero or positive. If it is zero, u is orthogonal to the harmonic fields. A harmonic part
            of ``form`` is then left out, with a warning if it is larger than ``tolerance``.
        tolerance : float
            The largest relative residual, in the weighted norm.

        Raises
        ------
        WhlError
            If the tolerance is not reached.

        Examples
        --------
        >>> from whl_dask import hodge
        >>> ops = hodge.from_points([[0, 0]], radius=1, spacing=0.05).operators()
        >>> u = ops.solve(0, np.ones(len(ops.centres(0))))
        >>> round(float(u.max()), 2)  # (1 − r²) / 4
        0.25
        """
        degree, forms = self._forms(degree, form)
        if checks.number("shift", shift) < 0:
            raise ParameterError(f"shift must be zero or positive, not {shift!r}")
        columns, tolerance = forms.reshape(len(forms), -1), checks.tolerance(tolerance)
        return self._diffusion(degree).solve(columns, float(shift), tolerance).reshape(forms.shape)

    def diffuse(
        self, degree: int, form: ArrayLike, time: ArrayLike, *, tolerance: float = 1e-6
    ) -> Floats:
        """exp(−time Δ) form: the k-form that the heat equation makes of ``form``.

        Parameters
        ----------
        form : array, shape (cells,) or (cells, r)
            Columns share one preconditioner.
        time : float or sequence of floats
            Zero or positive, in units of length squared. Several times share their work, and add a
            last axis to the result.
        tolerance : float
            The largest relative error, in the weighted norm. If the result has decayed to less than
            a millionth of ``form``, the error is relative to that millionth.

        Raises
        ------
        WhlError
            If the tolerance is not reached.

        Examples
        --------
        >>> from whl_dask import hodge
        >>> ops = hodge.from_points([[0, 0]], radius=1, spacing=0.05).operators()
        >>> heat = ops.diffuse(0, np.ones(len(ops.centres(0))), [0, 0.1, 1])
        >>> heat.max(axis=0).round(2).tolist()  # at the centre of a disk with a cold rim
        [1.0, 0.85, 0.0]
        """
        (degree, forms), times = self._forms(degree, form), checks.numbers("time", time)
        if times.ndim > 1 or (times < 0).any():
            raise ParameterError("time must be a number from 0 up, or a list of such numbers")
        columns, tolerance = forms.reshape(len(forms), -1), checks.tolerance(tolerance)
        results = self._diffusion(degree).diffuse(columns, times.ravel(), tolerance)
        return results.reshape(forms.shape + times.shape)

    def form(self, degree: int, function: checks.Function) -> Floats:
        """The k-form of a scalar field (k = 0 or m) or a vector field, by the midpoint rule."""
        return field_conversion.form_of(self._cells, self._degree(degree), function)

    def field(self, degree: int, form: ArrayLike) -> Floats:
        """A k-form as a scalar field (k = 0 or m) or a vector field, at ``centres(m)``."""
        degree, values = self._degree(degree), checks.numbers("a form", form)
        if values.shape != (count := len(self._cells.keys(degree)),):
            raise ParameterError(f"a {degree}-form has shape ({count},) here, not {values.shape}")
        return field_conversion.field_of(self._cells, degree, values)

    def to_vtk(
        self, path: str | os.PathLike[str], forms: dict[str, tuple[int, ArrayLike]] | None = None
    ) -> None:
        """Write the support to a ``.vtu`` file, with ``forms`` given as {name: (degree, form)}."""
        for name, form in (forms or {}).items():
            if not isinstance(form, tuple | list) or len(form) != 2:
                raise ParameterError(f"{name!r} must be a pair: its degree, and the form")
        fields = {name: self.field(*form) for name, form in (forms or {}).items()}
        write_vtk(path, self._cells, fields)

    def _degree(self, degree: int) -> int:
        return checks.whole("degree", degree, 0, self._cells.dimension)

    def _forms(self, degree: int, form: ArrayLike) -> tuple[int, Floats]:
        degree, forms = self._degree(degree), checks.numbers("a form", form)
        count = len(self._cells.keys(degree))
        if forms.shape[:1] != (count,) or forms.ndim > 2 or not forms.size:
            raise ParameterError(
                f"a {degree}-form has shape ({count},) here, and several have shape ({count}, r), "
                f"not {forms.shape}"
            )
        return degree, forms

    def _diffusion(self, degree: int) -> Diffusion:
        """Kept, because its harmonic fields can cost more than a solve."""
        if degree not in self._diffusions:
            self._diffusions[degree] = Diffusion(self._spectrum, degree)
        return self._diffusions[degree]

    def _differential(self, degree: int) -> sparse.csr_array:
        plain = self._cells.differential(degree)
        if self._twist is None:
            return plain
        return conjugated(plain, -self._twist.weight(degree + 1), self._twist.weight(degree))

    @property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self._cells, self._stars, self._differential, self._twist)
