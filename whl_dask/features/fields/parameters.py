"""Every constant of the fields, as one frozen value. Imports only the standard library."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import cast

from whl_dask.errors import ParameterError

#: The parameters that hold the times of the heat content, which also label its entries.
TIMES = ("t1", "t2", "t3", "t4")

#: The smallest and largest value of each parameter. They keep every number within float32.
_RANGES = {
    "spacing": (0.25, 10),
    "density_width": (0.25, 10),
    "trace_width": (0.25, 10),
    "isovalue": (-0.99, -0.001),
    "weight_offset": (0, 1000),
    "weight_power": (0, 2),
    "reach": (0, 1000),
} | dict.fromkeys(TIMES, (1e-3, 1e4))


@dataclass(frozen=True, kw_only=True)
class FieldParameters:
    """Everything that decides the fields of some atoms. Lengths are in ångström.

    Attributes
    ----------
    spacing
        Side of a grid cube.
    density_width, trace_width
        Width of an atom's Gaussian in the density ρ, and that of a Cα atom in a Cα-only chain.
    isovalue
        The manifold is where −ρ is at most this, as for the spectra.
    weight_offset, weight_power
        The weight exp(−f) is (ρ + weight_offset) ** weight_power.
    reach
        Atoms of other copies count if they are this near to one of the structure's own.
    t1, t2, t3, t4
        The times of the heat content, in Å².
    """

    spacing: float = 1.5
    density_width: float = 1.7
    trace_width: float = 3.0
    isovalue: float = -0.1
    weight_offset: float = 0.05
    weight_power: float = 1.0
    reach: float = 14.0
    t1: float = 1.5
    t2: float = 6.0
    t3: float = 25.0
    t4: float = 65.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value, (low, high) = getattr(self, name), _RANGES[name]
            if (
                isinstance(value, bool)
                or not isinstance(value, Real)
                or not low <= cast(float, value) <= high
            ):
                raise ParameterError(f"{name} must be a number from {low} to {high}, not {value!r}")
            # Equal settings must serialise, and so hash, alike: 1 and 1.0 are one spacing.
            object.__setattr__(self, name, float(value))
        radius = min(self.density_width, self.trace_width) * math.sqrt(-math.log(-self.isovalue))
        if self.spacing > 1.15 * radius:  # No point is more than √3 / 2 spacings from a vertex.
            raise ParameterError(
                f"a spacing of {self.spacing:g} could miss an atom altogether: with these widths "
                f"and this isovalue it can be at most {math.floor(115 * radius) / 100:g}"
            )
