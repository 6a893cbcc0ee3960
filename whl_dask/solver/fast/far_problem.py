"""The far field's part of one weighted problem."""

from typing import NamedTuple

import numpy as np

from whl_dask.solver.exact.graph import Graph
from whl_dask.solver.exact.shift_invert import NoRoomError
from whl_dask.solver.fast.farfield import FarField
from whl_dask.solver.fast.gram import weighted_gram
from whl_dask.solver.fast.zone import NearProblem, Zone
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import Singles, Workspace


class FarProblem(NamedTuple):
    """The modes and the probe, restricted to the far patches.

    Attributes
    ----------
    stiffness, mass
        The upper tiles of the modes' weighted products with themselves and then with the probe.
    trace
        The modes' loadings on the patches of the interface, as tiles.
    shapes, probe
        The shapes and the probe's tiles at the far end of each edge of the interface.
    eigenvalues
        Each mode's unweighted eigenvalue.
    zeros
        The number of components that the zone touches.
    """

    stiffness: Singles
    mass: Singles
    trace: Singles
    shapes: Singles
    probe: Singles
    eigenvalues: Singles
    zeros: int


def far_problem(
    graph: Graph, field: FarField, zone: Zone, near: NearProblem, work: Workspace
) -> FarProblem:
    """Assemble the matrices as changes to their unweighted values."""
    # The constants of the components in the zone take the place of the highest modes. A
    # component that is near as a whole needs none.
    component, patches = graph.patch_component, zone.patches
    touched = np.unique(component[patches])
    if len(touched) >= LANES:
        raise NoRoomError
    beyond = np.bincount(np.delete(component, patches[zone.near]), minlength=graph.components)
    constants = touched[beyond[touched] > 0]
    tiles, parts = field.tiles, (field.slopes, field.values)
    lane, modes = LANES - len(constants), tiles * LANES - len(constants)

    grams = work.empty("grams", 2, *field.values.gram.shape)
    lasts = work.empty("last tiles", 2, len(patches), LANES, LANES)
    for gram, last, part in zip(grams, lasts, parts, strict=True):
        gram[:], last[:] = part.gram, part.loadings[-1].reshape(-1, LANES, LANES)[patches]
    lasts[..., lane:] = grams[:, tiles - 1, :, lane:] = grams[:, :, modes:] = 0
    own = component[patches, None] == constants
    lasts[1, :, 0, lane:] = graph.constants[patches, None] * own
    grams[1, tiles - 1, modes:, lane:] = np.eye(len(constants))
    cells = (graph.edge_starts, graph.edges), (graph.node_starts, graph.edges[:0])
    for i, (part, (starts, ends)) in enumerate(zip(parts, cells, strict=True)):
        change = near.changes[i]
        weighted_gram(grams[i], part, starts, ends, field.probe, zone, change, lasts[i], work)

    border, outside = near.interface.patches, near.interface.outside
    trace = work.empty("trace", tiles, len(border), LANES, LANES)
    loadings = field.values.loadings.reshape(tiles, -1, LANES, LANES)
    loadings.take(border, axis=1, out=trace, mode="clip")
    trace[-1] = lasts[1, np.searchsorted(patches, border)]
    eigenvalues = field.eigenvalues
    eigenvalues[modes:] = 0
    return FarProblem(
        grams[0],
        grams[1],
        trace.reshape(tiles, len(border) * LANES, LANES),
        field.values.shapes.take(outside, axis=0),
        field.probe.take(outside, axis=1),
        eigenvalues,
        len(touched),
    )
