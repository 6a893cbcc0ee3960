"""Checks of what users pass in."""

import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from whl_dask.errors import ParameterError
from whl_dask.hodge.support import Floats

#: Maps points of shape (n, m) to values.
Function = Callable[[Floats], ArrayLike]


def choice(name: str, value: object, *choices: str) -> str:
    """``value``, if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ParameterError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def whole(name: str, value: object, low: int, high: float = math.inf) -> int:
    """``value``, if it is a whole number from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        limit = f"to {high}" if math.isfinite(high) else "up"
        raise ParameterError(f"{name} must be a whole number from {low} {limit}, not {value!r}")
    return int(value)


def number(name: str, value: object, positive: bool = False) -> float:
    """``value``, if it is one finite number."""
    if not isinstance(value, Real) or not math.isfinite(value) or (positive and value <= 0):
        kind = "positive" if positive else "finite"
        raise ParameterError(f"{name} must be a {kind} number, not {value!r}")
    return float(value)


def tolerance(value: object) -> float:
    """``value``, if it is a relative tolerance."""
    if (checked := number("tolerance", value, positive=True)) >= 1:
        raise ParameterError(f"tolerance must be less than 1, not {value!r}")
    return checked


def listed(value: object) -> list[Any]:
    """The items of ``value``, or ``value`` as the only one."""
    return list(value) if isinstance(value, Iterable) else [value]


def numbers(name: str, value: object, finite: bool = True) -> Floats:
    """A copy of ``value`` as an array of real numbers."""
    try:
        array = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise ParameterError(f"{name} must be an array of real numbers") from error
    if finite and not np.isfinite(array).all():
        raise ParameterError(f"{name} must be finite")
    return array


def evaluate(
    name: str, function: Function, points: Floats, *shape: int, finite: bool = True
) -> Floats:
    """``function(points)``, if it has one finite value of the given shape for each point."""
    if not callable(function):
        raise ParameterError(f"{name} must be a function of points, shape (n, {points.shape[1]})")
    result = np.asarray(function(points.copy()))
    if result.dtype == bool:
        raise ParameterError(f"{name} must give numbers, not True and False")
    values = numbers(f"the values of {name}", result, finite=False)
    if values.shape != (len(points), *shape):
        raise ParameterError(
            f"{name} must give shape {(len(points), *shape)} for points of shape {points.shape}, "
            f"not {values.shape}"
        )
    if finite and not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0]
        where = ", ".join(f"{x:.6g}" for x in points[place[0]])
        raise ParameterError(f"{name} overflows or is not a number at ({where})")
    return values
