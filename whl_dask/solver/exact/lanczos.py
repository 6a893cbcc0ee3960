"""Block Lanczos in float32, with every second block reorthogonalised.

A new block's overlap with a converged eigenvector is a large multiple of the last block's overlap,
less that of the block before. If every second block has none, the others' overlaps only change
sign, and so they stay at the level of rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from whl_dask.errors import ConvergenceError
from whl_dask.solver.exact.ritz import band_ritz
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import (
    Doubles,
    Singles,
    Workspace,
    add_product,
    aligned,
    from_tiles,
    inner,
    transform,
)

_HIGH = 3e-3  # an overlap that shows that the block before must be reorthogonalised too
_LOST = 0.03  # an overlap that can no longer be mended
_MIN_PIVOT = 0.03  # a block whose QR pivots fall below this share is orthogonalised again
_RECENT = 8  # the latest one in this many blocks holds no converged eigenvector
_OVERFLOW = "the eigenvalue iteration overflowed"


class DriftError(Exception):
    """Orthogonality was lost faster than foreseen. Wider blocks are always kept orthogonal."""


class Operator(NamedTuple):
    """A symmetric positive semidefinite operator, applied to 16 vectors at a time.

    Attributes
    ----------
    apply
        ``apply(block, out)`` with arrays of shape (rows, 16).
    known
        Orthonormal eigenvectors to leave out, as tiles; spare columns are zero.

    If the operator stands for a larger one, ``apply`` returns blockᵀ [Z, Y] as tiles, by which to
    judge it. An eigenvalue θ with the unit eigenvector y is then too small by about
    ‖Zᵀ y‖² + ‖Yᵀ y‖² / θ, where Y is the last tile and Z the others.
    """

    apply: Callable[[Singles, Singles], Singles | None]
    known: Singles


class Lanczos:
    """An orthonormal basis Q of a block Krylov space, and the projection T = Qᵀ A Q.

    A block of ``width`` tiles finds up to 16 · width copies of a repeated eigenvalue. The
    start is seeded, so results are reproducible. ``tiles`` is the number expected.
    """

    def __init__(self, operator: Operator, width: int, tiles: int, work: Workspace) -> None:
        self._operator, self._width = operator, width
        self._first, rows, _ = operator.known.shape
        self._basis = work.empty("basis", self._first + tiles + tiles // 8 + width, rows, LANES)
        self._basis[: self._first] = operator.known
        self._projection = work.zeros(
            "projection", *(LANES * (len(self._basis) - self._first),) * 2, dtype=np.float64
        )
        self._random = np.random.default_rng(0)
        self._pivots: list[float] = []  # the smallest of each step
        self._seen: list[Singles | None] = []  # what `apply` has returned for each tile
        self._parity = tiles % 2  # so that the last step, the dearest, needs no reorthogonalisation
        self.steps = 0
        start = work.empty("start", rows, LANES)
        for tile in range(self._first, self._first + width):
            self._random.random(dtype=np.float32, out=start)
            start -= 0.5
            operator.apply(start, self._basis[tile])
            self._orthonormalise(tile)

    @property
    def basis(self) -> Singles:
        """The tiles of Q that T covers."""
        return self._basis[self._first : self._first + self.steps]

    @property
    def projection(self) -> Doubles:
        """The lower triangle of T, and the rows below T that join it to the next block."""
        if not np.isfinite(np.diagonal(self._projection)).all():
            raise ConvergenceError(_OVERFLOW)
        return self._projection[: (self.steps + self._width) * LANES, : self.steps * LANES]

    def extend(self, steps: int) -> None:
        """Grow T to ``steps`` tiles."""
        if steps + self._width > len(self._basis) - self._first:
            self._reserve(steps + steps // 4 + self._width)
        while self.steps < steps:
            self._step()
            self.steps += 1

    def ritz(self, count: int) -> tuple[Doubles, Doubles, Doubles]:
        """The ``count`` largest Ritz values, descending, with residuals and defects as columns.

        A residual is given by its amounts of the next block, and a defect as [Zᵀ y; Yᵀ y / √θ].
        """
        size, below = self.steps * LANES, self.projection
        parts = [part for part in self._seen if part is not None]
        seen = np.concatenate(parts, axis=1) if parts else np.zeros((0, size, LANES), np.float32)
        if self._width == 1:
            values, images = band_ritz(self._projection, size, count, seen)
        else:
            values, vectors = linalg.eigh(below[:size], driver="evd")
            values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
            images = np.concatenate([below[size:], from_tiles(seen).T]) @ vectors
        if not np.isfinite(images).all():
            raise ConvergenceError(_OVERFLOW)
        residuals, defects = np.split(images, [self._width * LANES])
        values = np.maximum(values, 1e-7 * values[0])
        defects[-LANES:] /= np.sqrt(values)
        return values, residuals, defects

    def _reserve(self, tiles: int) -> None:
        used, old = self._first + self.steps + self._width, self._basis
        self._basis = aligned((self._first + tiles, *old.shape[1:]))
        self._basis[:used] = old[:used]
        self._projection = np.pad(self._projection, (0, tiles * LANES - len(self._projection)))

    def _step(self) -> None:
        """Apply A to one tile; what is new in the result becomes the next tile."""
        basis, here = self._basis, self._first + self.steps
        new, low = here + self._width, self.steps * LANES
        column = self._projection[low:, low : low + LANES]
        if self._width > 1:
            self._seen.append(self._operator.apply(basis[here], basis[new]))
            column[: self._width * LANES] = self._project(here, new, new)[: self._width * LANES]
            column[self._width * LANES :][:LANES] = self._orthonormalise(new)
            return

        if low and self.steps % 2 == self._parity:
            self._reorthogonalise(here)
        self._seen.append(self._operator.apply(basis[here], basis[new]))
        block, amounts = basis[new : new + 1], np.empty((1, 2 * LANES, LANES), np.float32)
        diagonal = inner(basis[here:new], block)[0]
        np.negative(diagonal, out=amounts[0, LANES:])
        if low:
            amounts[0, :LANES] = -self._projection[low : low + LANES, low - LANES : low].T
            add_product(block, basis[here - 1 : new], amounts)
        else:
            add_product(block, basis[here:new], amounts[:, LANES:])
        triangle, weakest = self._normalise(new)
        if weakest < _MIN_PIVOT * max(triangle.diagonal().tolist() + diagonal.diagonal().tolist()):
            self._project(0, here, here)
            triangle = self._orthonormalise(new) @ triangle
        self._pivots.append(weakest)
        column[:LANES], column[LANES : 2 * LANES] = diagonal, triangle

    def _reorthogonalise(self, tile: int) -> None:
        recent = self.steps // _RECENT
        # Pivots fall steeply at a gap in the spectrum, where eigenvectors converge at once.
        if self._pivots[-1] < 0.4 * self._pivots[-1 - recent]:
            recent = 0
        overlap = np.abs(self._project(0, tile - recent, tile)).max()
        if overlap > _LOST:
            raise DriftError
        if overlap > _HIGH:
            self._project(0, tile - 1, tile - 1)
            self._project(0, tile, tile)

    def _project(self, first: int, last: int, tile: int) -> Singles:
        """Remove the tiles from ``first`` up to ``last`` from another. Returns the overlaps."""
        others, block = self._basis[first:last], self._basis[tile : tile + 1]
        overlaps = inner(others, block)
        add_product(block, others, -overlaps)
        return overlaps[0]  # type: ignore[no-any-return]

    def _normalise(self, tile: int) -> tuple[Doubles, float]:
        """One Cholesky QR of a tile. Returns R and its smallest pivot."""
        block = self._basis[tile : tile + 1]
        gram = inner(block, block)[0]
        floor = max(1e-5 * max(gram.diagonal().tolist()), 1e-60)
        triangle, failed = lapack.dpotrf(gram)
        weakest = min(triangle.diagonal().tolist())
        if failed or weakest**2 < floor:  # a pivot is lost in rounding
            triangle, failed = lapack.dpotrf(gram + floor * np.eye(LANES))
            weakest = triangle.diagonal().min()
        if failed:
            raise ConvergenceError(_OVERFLOW)
        inverse = np.ascontiguousarray(lapack.dtrtri(triangle)[0], np.float32)
        transform(block[0], 0, block.shape[1], inverse, 0)
        return triangle, weakest

    def _orthonormalise(self, tile: int) -> Doubles:
        """Make a tile orthonormal, and orthogonal to all before it, even if it has lost rank."""
        product, _ = self._normalise(tile)
        for _ in range(8):
            self._project(0, tile, tile)
            triangle, weakest = self._normalise(tile)
            product = triangle @ product
            if weakest > 0.5:
                return product
            if weakest < _MIN_PIVOT:  # an invariant subspace: noise supplies new directions
                block = self._basis[tile]
                block += 1e-7 / np.sqrt(len(block)) * self._random.standard_normal(block.shape)
        raise ConvergenceError("the Lanczos basis could not be kept orthogonal")
