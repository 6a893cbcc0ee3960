"""The `fast` solver: whether a far field pays for a protein, and how wide each zone must be.

A zone's *radius* r makes those patches near where f is at least exp(−r²) times its peak.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from whl_dask.errors import ConvergenceError, ParameterError
from whl_dask.features.whl.cubes import MASS_POWERS, Floats
from whl_dask.features.whl.parameters import Parameters
from whl_dask.features.whl.patch_model import PatchModel
from whl_dask.solver.exact.graph import Order
from whl_dask.solver.exact.shift_invert import NoRoomError
from whl_dask.solver.fast.cost import choose_layout, field_cost, whole_cost, zone_cost
from whl_dask.solver.fast.farfield import FarField, Layout
from whl_dask.solver.fast.set_up import far_field
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import Indices, Workspace

# An atom is accepted with estimated errors up to these, which are then taken off its eigenvalues.
_LARGEST, _MEDIAN = 7e-3, 1.3e-3
_AIM = 0.43  # the share of those limits that zones are planned for, so that few are solved twice
_POWER = 5.5  # errors fall about as the radius to this power
_ATTEMPTS = 8
_PILOTS = 16  # atoms that are solved in the set-up, to find the protein's radius
_MARGIN = 1.25  # a zone must be this much cheaper than the whole manifold, which is more accurate


class Outcome(NamedTuple):
    """An atom's eigenvalues, and the radius that suits it, or None if it was solved exactly."""

    values: Floats
    radius: float | None


@dataclass(frozen=True)
class Shortcut:
    """A far field, the radius that each atom tries first, and the spectra of the pilots."""

    field: FarField
    radius: float
    pilots: dict[int, Floats]

    def spectrum(self, model: PatchModel, atom: int, work: Workspace) -> Floats:
        """One atom's spectrum."""
        return self.pilots[atom] if atom in self.pilots else self.solve(model, atom, work).values

    def solve(self, model: PatchModel, atom: int, work: Workspace) -> Outcome:
        """Widen the zone until its estimated errors are small, or `exact` would be cheaper."""
        radius, suitable = self.radius, None
        for attempt in range(_ATTEMPTS):
            zone = model.zone(atom, math.exp(-(radius**2)), self.field)
            if _relative_cost(model, zone.patches[zone.near], self.field.layout) >= 1:
                break
            try:
                values, errors = model.zoned(atom, zone, self.field, 1.5**attempt, work)
            except (NoRoomError, ConvergenceError):
                radius *= 1.25
                continue
            share = _share_of_limits(errors, zone.edge)
            radius *= np.clip((share / _AIM) ** (1 / _POWER), 0.8, 1.3)
            suitable = suitable or float(radius)
            if share <= 1:
                return Outcome(values, suitable)
            radius *= 0.95  # an error this large is partly chance, and a little width removes it
        return Outcome(model.exact(atom, work), None)


def find_shortcut(model: PatchModel) -> Shortcut | None:
    """A far field and a radius that suits the pilots, or None if no far field would pay."""
    residues, count, nodes = len(model.positions), model.parameters.modes, model.whole.graph.size
    layout = choose_layout(residues, count, slowed=MASS_POWERS[model.parameters.mass] > 1)
    if layout is None:
        return None
    # The fewer modes there are for each residue, the less they resolve, and the wider a zone is.
    spread = residues / (LANES * layout.tiles)
    level = 0.2 / max(spread, 1) ** 0.6 / max(spread / 10, 1) ** 2
    radii = [math.sqrt(-math.log(level))] * 2  # this first guess counts as two pilots

    atoms = np.unique((np.arange(_PILOTS) + 0.5) * residues // _PILOTS).astype(int).tolist()
    strengths = (model.strength(atom, level) for atom in atoms)
    costs = [_relative_cost(model, np.flatnonzero(f >= level * f.max()), layout) for f in strengths]
    saving = residues * np.mean([max(1 - cost, 0) for cost in costs])
    if saving <= field_cost(nodes, layout) / whole_cost(nodes, count):
        return None
    try:
        shortcut, work = Shortcut(far_field(model.whole, layout), radii[0], {}), Workspace()
    except ConvergenceError:
        return None

    zoned = []
    for atom in atoms:
        try:
            shortcut.pilots[atom], radius = shortcut.solve(model, atom, work)
        except (ConvergenceError, ParameterError):  # raised again if this atom is asked for
            continue
        if radius is not None:
            zoned.append(atom)
            radii.append(radius)
            mean = np.mean(np.power(radii, _POWER)) ** (1 / _POWER)  # aims the mean of the errors
            shortcut = replace(shortcut, radius=float(mean))
    is_useful = len(zoned) >= len(atoms) / 3
    return shortcut if is_useful and _is_trusted(model, shortcut, zoned, work) else None


def _share_of_limits(errors: Floats, edge: float) -> float:
    """Above 1 where the estimated errors are too large, in a zone that ends at f = ``edge``."""
    # Fewer eigenvalues lie further apart, so they mix less, and the estimate is more accurate.
    largest = _LARGEST * np.interp(len(errors), (60, 150), (1.15, 1))
    # The fewer the eigenvalues, the less of the estimate's noise cancels in the median.
    median = _MEDIAN * min(0.18 + len(errors) / 75, 1)
    # The lowest eigenvalues can depend on one narrow neck. If the zone ends there, the far field's
    # low rank makes the neck too soft by three times the estimate, or more in a strong weight.
    doubt = np.interp(np.arange(len(errors)) / len(errors), (0.1, 0.3), (3 * math.exp(edge / 2), 1))
    return float(max((doubt * errors).max() / largest, np.median(errors) / median))


def _is_trusted(model: PatchModel, shortcut: Shortcut, zoned: list[int], work: Workspace) -> bool:
    """Whether the errors that the estimate cannot see are small.

    They come from the far field's low rank, and are known to be small with the default constants.
    With any others, some ``zoned`` pilots must agree with `exact` to half of what is promised.
    """
    own, usual = model.parameters, Parameters()
    if own.modes <= usual.modes and replace(own, modes=usual.modes, mass=usual.mass) == usual:
        return True
    for atom in zoned[:: max(len(zoned) // 5, 1)]:
        errors = np.abs(shortcut.pilots[atom] / model.exact(atom, work) - 1)
        if not (errors.max() <= 5e-3 and np.median(errors) <= 5e-4):
            return False
    return True


def _relative_cost(model: PatchModel, near: Indices | Order, layout: Layout) -> float:
    """Under 1 where a zone with these near patches is to be preferred to the whole manifold."""
    graph, count = model.whole.graph, model.parameters.modes
    nodes = int(np.diff(graph.node_starts)[near].sum())
    return _MARGIN * zone_cost(nodes, count, layout) / whole_cost(graph.size, count)
