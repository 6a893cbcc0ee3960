"""The lowest eigenvalues of K u = λ M u from an operator with eigenvalues 1 / (λ + σ).

This module decides the shift σ, when Lanczos has converged, and when to start again.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from whl_dask.errors import ConvergenceError
from whl_dask.solver.exact.lanczos import DriftError, Lanczos, Operator
from whl_dask.solver.exact.weyl import Guess
from whl_dask.solver.kernels.simd import LANES, denormals_flushed
from whl_dask.solver.kernels.tiles import Doubles, Workspace

_SHIFT = 0.05  # σ over the largest wanted eigenvalue: less takes fewer steps, but loses more digits
_GAIN = 3  # a Ritz value falls short by about this times the square of its relative residual
_DECAY = 1.9  # near the end, a step divides the residuals by about this
_ROUNDING = 5e-7  # float32 leaves an error of up to this times σ in every eigenvalue
_CLUSTER = 0.02  # eigenvalues within this relative distance may be copies of each other
_PATIENCE = 4  # times the expected number of steps
_RESTARTS = 24
_SPARE = 8  # Ritz values beyond the wanted ones, which may yet come down among them


class NoRoomError(Exception):
    """The Krylov basis would have to be about as large as the whole problem."""


class Spectrum(NamedTuple):
    """The wanted eigenvalues, ascending, and then rough values of a few more.

    Attributes
    ----------
    defects
        A matrix E with a column for each. If the operator stands for a larger one, that one's
        eigenvalues are about those of diag(values) − Eᵀ E.
    """

    values: Doubles
    defects: Doubles


def lowest(
    invert: Callable[[float], Operator],
    size: int,
    count: int,
    guess: Guess,
    tolerance: float,
    work: Workspace,
    zeros: int = 0,
) -> Spectrum:
    """The lowest ``count`` non-zero eigenvalues to a relative ``tolerance``, and a few more.

    Parameters
    ----------
    invert
        Makes the operator for a shift σ. Its known vectors are in the kernel of K.
    size
        The number of non-zero eigenvalues that the problem has.
    zeros
        The dimension of the rest of the kernel, under 16.
    """
    limit, shift, width = math.sqrt(tolerance / 24), _SHIFT * guess.value, 1
    for _ in range(_RESTARTS):
        steps = (2.85 - 0.85 * guess.ratio) * (zeros + count) / LANES + 5 * width - 2.6
        steps = max(round(steps + math.log(0.022 / limit, _DECAY)), 4)
        room = size // LANES - width - 1
        if steps > room:
            raise NoRoomError
        with denormals_flushed():
            lanczos = Lanczos(invert(shift), width, steps, work)
            last = min(_PATIENCE * steps, room)
            try:
                found, residual = _converge(lanczos, shift, zeros + count, limit, steps, last)
            except DriftError:
                width = 2
                continue
            finally:
                del lanczos
        found = Spectrum(found.values[zeros:], found.defects[:, zeros:])
        values = found.values[:count]

        block = LANES * width
        if not _suits(shift, values[-1]):
            shift = _SHIFT * max(values[-1], _ROUNDING * shift)
        elif residual > limit or may_lack_copies(values, block, _CLUSTER):
            if last == room and residual > limit:
                raise NoRoomError
            if block > count and residual > limit:
                break
            width *= 2
        else:
            blurred = int((values < 4 * _ROUNDING * shift / tolerance).sum())
            if blurred == count:
                raise ConvergenceError(f"float32 cannot reach a tolerance of {tolerance:g}")
            if blurred:
                guess = Guess(max(values[blurred - 1], _ROUNDING * shift))
                again = lowest(invert, size, blurred, guess, tolerance, work, zeros)
                values[:blurred] = again.values[:blurred]
                found.defects[:, :blurred] = again.defects[:, :blurred]
            order = np.argsort(found.values, kind="stable")
            return Spectrum(found.values[order], found.defects[:, order])
    raise ConvergenceError(
        f"the lowest {count} eigenvalues did not converge: the largest relative residual is "
        f"{residual:.1e}, and {limit:.1e} is needed"
    )


def may_lack_copies(values: Doubles, block: int, spread: float) -> bool:
    """Whether ascending Ritz values crowd so that the block may have missed some.

    It sees no more copies of an eigenvalue than it has vectors, and the last few of those late.
    """
    crowds = (block - 1, spread), (3 * block // 4 - 1, spread / 4)
    return any((values[gap:] < (1 + within) * values[:-gap]).any() for gap, within in crowds)


def _suits(shift: float, largest: float) -> bool:
    return 1.5 * shift < largest < 80 * shift


def _converge(
    lanczos: Lanczos, shift: float, count: int, limit: float, steps: int, last: int
) -> tuple[Spectrum, float]:
    """Step until the largest relative residual is under ``limit``, or there is no point."""
    while True:
        lanczos.extend(steps)
        inverses, residuals, defects = lanczos.ritz(count + _SPARE)
        # The residuals predict what further steps would add. Near the end of the list that is not
        # small beside the gaps, so there the Ritz vectors are let mix.
        residuals *= np.sqrt(_GAIN / inverses)
        gained, end = inverses + (residuals**2).sum(axis=0), slice(-3 * _SPARE, None)
        mixed = np.diag(inverses[end]) + residuals[:, end].T @ residuals[:, end]
        gained[end] = np.linalg.eigvalsh(mixed)[::-1]
        values = 1 / gained - shift
        errors = (gained - inverses) / inverses**2 / np.maximum(values, shift)
        residual = math.sqrt(max(errors[:count].max(), 0) / _GAIN)
        if residual <= limit or steps == last or not _suits(shift, values[count - 1]):
            return Spectrum(values, defects / inverses), residual
        more = max(math.ceil(math.log(residual / limit, _DECAY)), steps // 20)
        steps = min(steps + more, last)
