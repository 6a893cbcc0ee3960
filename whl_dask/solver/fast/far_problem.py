"""The far field's part of one weighted problem."""

from typing import NamedTuple

import numpy as np

from whl_dask.solver.exact.graph import Graph, members
from whl_dask.solver.exact.shift_invert import NoRoomError
from whl_dask.solver.fast.farfield import FarField
from whl_dask.solver.fast.gram import weighted_gram
from whl_dask.solver.fast.local_basis import local_basis
from whl_dask.solver.fast.shapes import NO_ROWS, Shapes
from whl_dask.solver.fast.zone import NearProblem, Zone
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import Doubles, Singles, Workspace, diagonal


class FarProblem(NamedTuple):
    """The modes and the probe, restricted to the far patches.

    Attributes
    ----------
    stiffness, mass
        The upper tiles of the modes' weighted products with themselves and then with the probe.
    trace
        The modes' loadings on the patches of the interface, as tiles.
    ends, probe
        The shapes, not yet given rows, and the probe's tiles at the interface's far ends.
    eigenvalues
        Each mode's unweighted eigenvalue.
    zeros
        The number of components that the zone touches.
    """

    stiffness: Singles
    mass: Singles
    trace: Singles
    ends: Shapes
    probe: Singles
    eigenvalues: Doubles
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
    eigenvalues, *parts = local_basis(field, zone, work)
    tiles, places, (slopes, values) = len(eigenvalues) // LANES, zone.places, parts
    lane, modes = LANES - len(constants), tiles * LANES - len(constants)
    slopes.loadings[-1, :, lane:] = values.loadings[-1, :, lane:] = eigenvalues[modes:] = 0
    own = component[patches, None] == constants
    values.loadings[-1, places[:-1], lane:] = graph.constants[patches, None] * own

    grams = work.zeros("grams", 2, tiles + len(field.probe), tiles * LANES, LANES)
    cells = (graph.edge_starts, graph.edges, eigenvalues), (graph.node_starts, graph.edges[:0], 1)
    for out, part, change, (starts, ends, plain) in zip(
        grams, parts, near.changes, cells, strict=True
    ):
        out[diagonal(tiles)], out[tiles:, :modes] = plain, part.products[:, :modes]
        weighted_gram(out, part, starts, ends, field.probe, zone, change, work)

    interface, rank = near.interface, field.layout.rank
    rows = members(places, np.searchsorted(patches, interface.patches).astype(np.int32))
    trace = values.loadings.take(np.append(rows, np.arange(rank - LANES, 0)), axis=1)
    shapes = values.shapes.take(interface.outside, axis=0)
    shapes[:, rank:] = 0
    groups = rank * np.arange(len(interface.starts), dtype=np.int32)
    border = Shapes(interface.starts, groups, shapes, NO_ROWS)
    probe = field.probe.take(interface.outside, axis=1)
    return FarProblem(grams[0], grams[1], trace, border, probe, eigenvalues, len(touched))
