"""A graph's lowest unweighted modes, roughly, as amounts of its patches' shapes.

The iteration solves on the nodes, but keeps its basis as amounts of shapes, which take at most a
seventh of the memory and of the time to orthogonalise.
"""

import numpy as np
from scipy import linalg

from whl_dask.errors import ConvergenceError
from whl_dask.solver.exact.graph import Graph
from whl_dask.solver.exact.lanczos import DriftError, Lanczos, Operator
from whl_dask.solver.exact.shift_invert import may_lack_copies
from whl_dask.solver.exact.triangular import Factor, backward, forward
from whl_dask.solver.fast.farfield import Layout
from whl_dask.solver.fast.shapes import Shapes, expand_leading, project_leading
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import (
    Singles,
    Workspace,
    add_product,
    aligned,
    tiles_for,
    to_tiles,
)

_STEPS, _MORE_STEPS = 1.6, 12  # for each tile of modes, and in all: the highest need not converge
_CLUSTER = 8e-3  # Ritz values within this relative distance may be copies of each other


def respond(factor: Factor, shapes: Shapes, amounts: Singles, out: Singles) -> None:
    """out = (K + σ)⁻¹ · shapes · amounts, with its rows in the order of elimination."""
    expand_leading(shapes, amounts, out)
    forward(*factor, out)
    backward(*factor, out)


def lowest_modes(
    graph: Graph, factor: Factor, shift: float, shapes: Shapes, layout: Layout
) -> Singles:
    """Ritz vectors for the lowest non-zero modes, from the factor of K + ``shift``."""
    nodal, count = aligned((factor.size, LANES)), layout.tiles * LANES

    def apply(block: Singles, out: Singles) -> None:
        respond(factor, shapes, block, nodal)
        project_leading(shapes, nodal, out)

    rows, component = graph.patches * layout.rank, graph.patch_component
    known = np.zeros((tiles_for(graph.components), rows, LANES), np.float32)
    known[component // LANES, np.arange(0, rows, layout.rank), component % LANES] = graph.constants
    for width in (1, 2, 4, 8):
        steps = round(_STEPS * layout.tiles) + _MORE_STEPS + 3 * (width - 1)
        if 2 * LANES * (steps + width + len(known)) > rows:
            break
        lanczos = Lanczos(Operator(apply, known), width, steps, Workspace())
        try:
            lanczos.extend(steps)
        except DriftError:
            continue
        projection = lanczos.projection[: steps * LANES].astype(np.float32)
        inverses, vectors = linalg.eigh(projection, driver="evd", overwrite_a=True)
        values = 1 / inverses[::-1][: layout.whole * LANES] - shift
        if not may_lack_copies(values, width * LANES, _CLUSTER):
            modes = aligned((layout.tiles, rows, LANES))
            modes.fill(0)
            add_product(modes, lanczos.basis, to_tiles(vectors[:, ::-1][:, :count]))
            return modes
    raise ConvergenceError("the unweighted modes did not converge")
