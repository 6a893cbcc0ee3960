"""One weighted problem's eigenvalues from a zone and the far field, with their errors."""

from functools import partial

import numpy as np

from whl_dask.solver.exact.graph import Graph, Weights
from whl_dask.solver.exact.shift_invert import NoRoomError, lowest
from whl_dask.solver.fast.bordered import bordered_operator
from whl_dask.solver.fast.far_problem import far_problem
from whl_dask.solver.fast.farfield import FarField
from whl_dask.solver.fast.near_mass import near_mass
from whl_dask.solver.fast.zone import Zone, near_problem
from whl_dask.solver.kernels.simd import denormals_flushed
from whl_dask.solver.kernels.tiles import Doubles, Workspace

_TOLERANCE = 1e-2  # of the iteration, whose own error stays below half of it
_MAX_LOCAL = 0.8  # a far patch's local eigenvalue, over the highest shared one
_RESONANCE = 0.6  # the highest shared eigenvalue, over that of a typical residual
# If a zone holds the whole of a loosely attached piece, that piece's modes have no far mass and
# little stiffness, and give false eigenvalues. An error this large is the sign of it.
_SPURIOUS = 0.03
_BARRIER = 6  # over the largest wanted eigenvalue


def zone_eigenvalues(
    graph: Graph,
    field: FarField,
    zone: Zone,
    weights: Weights,
    count: int,
    fineness: float,
    work: Workspace,
) -> tuple[Doubles, Doubles]:
    """The lowest non-zero eigenvalues, and the relative error that has been taken off each.

    ``weights`` are the zone's. A ``fineness`` above 1 keeps more of the near mass. Raises
    `NoRoomError` or `ConvergenceError` if this problem is not fit for the purpose.
    """
    patches, local = zone.patches[zone.near], fineness * zone.top.value * zone.slowness[zone.near]
    with denormals_flushed():
        near = near_problem(graph, zone, weights, work)
        far = far_problem(graph, field, zone, near, work)
        mass = near_mass(graph, field.values.shapes, patches, local, near)
    size = mass.columns + len(far.eigenvalues)
    for barrier in (0.0, _BARRIER * zone.top.value):
        invert = partial(bordered_operator, near, mass, far, barrier=barrier, work=work)
        values, defects = lowest(invert, size, count, zone.top, _TOLERANCE, work, far.zeros)
        if np.abs((defects**2).sum(axis=0) / values).max() < _SPURIOUS:
            break
    local = values * zone.slowness[~zone.near].max(initial=1) / field.eigenvalues[-1]
    # No residual would show an eigenvector that is missing altogether.
    if max(local[count - 1], values[count - 1] / field.ceiling) > _MAX_LOCAL:
        raise NoRoomError
    # The probe measures the response to a static load, and that at an eigenvalue is larger.
    defects /= np.sqrt(1 - _RESONANCE * np.minimum(local, 1))
    # Except among the lowest, the errors are not small beside the gaps, and the vectors mix.
    corrected, end = values - (defects**2).sum(axis=0), slice(count // 3, None)
    corrected[end] = np.linalg.eigvalsh(np.diag(values[end]) - defects[:, end].T @ defects[:, end])
    corrected = np.sort(corrected)[:count]
    return corrected, np.abs(1 - corrected / values[:count])
