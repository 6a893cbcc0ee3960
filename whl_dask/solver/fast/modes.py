"""A graph's lowest unweighted modes, roughly, as amounts of its patches' shapes.

The iteration solves on the nodes, but keeps its basis as amounts of shapes, which take a seventh
of the memory and of the time to orthogonalise.
"""

import numpy as np
from scipy import linalg

from whl_dask.errors import ConvergenceError
from whl_dask.solver.exact.graph import Graph
from whl_dask.solver.exact.lanczos import DriftError, Lanczos, Operator
from whl_dask.solver.exact.shift_invert import may_lack_copies
from whl_dask.solver.exact.triangular import Factor, backward, forward
from whl_dask.solver.fast.shapes import NO_ROWS, Shapes, expand, project
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import (
    Singles,
    Workspace,
    add_product,
    aligned,
    tiles_for,
    to_tiles,
)

# Steps for each tile of modes, of which the highest need not converge. More give slightly better
# modes, but in a very large graph the basis sets the peak of memory.
_STEPS, _FEWER_STEPS, _LARGE = 2.3, 1.7, 8000
_CLUSTER = 8e-3  # Ritz values within this relative distance may be copies of each other


def respond(factor: Factor, shapes: Shapes, amounts: Singles, out: Singles) -> None:
    """out = (K + σ)⁻¹ · shapes · amounts, with its rows in the order of elimination."""
    out.fill(0)
    expand(*shapes, amounts, out)
    forward(factor, out)
    backward(factor, out)


def lowest_modes(graph: Graph, factor: Factor, shift: float, shapes: Shapes, tiles: int) -> Singles:
    """Ritz vectors for the lowest 16 · tiles non-zero modes, from the factor of K + ``shift``."""
    nodal = aligned((factor.size, LANES))

    def apply(block: Singles, out: Singles) -> None:
        respond(factor, shapes, block, nodal)
        project(*shapes, NO_ROWS, nodal, out)

    known = np.zeros((tiles_for(graph.components), graph.patches, LANES, LANES), np.float32)
    component = graph.patch_component
    known[component // LANES, np.arange(graph.patches), 0, component % LANES] = graph.constants
    operator = Operator(apply, known.reshape(len(known), -1, LANES))
    rate = _STEPS if graph.patches < _LARGE else _FEWER_STEPS
    for width in (1, 2, 4, 8):
        steps = round(rate * tiles) + 3 * width
        if 2 * (steps + width + len(known)) > graph.patches:
            break
        lanczos = Lanczos(operator, width, steps, Workspace())
        try:
            lanczos.extend(steps)
        except DriftError:
            continue
        size = steps * LANES
        inverses, vectors = linalg.eigh(lanczos.projection[:size].astype(np.float32), driver="evd")
        values = 1 / inverses[::-1][: tiles * LANES] - shift
        if not may_lack_copies(values, width * LANES, _CLUSTER):
            modes = aligned((tiles, graph.patches * LANES, LANES))
            modes.fill(0)
            add_product(modes, lanczos.basis, to_tiles(vectors[:, ::-1][:, : tiles * LANES]))
            return modes
    raise ConvergenceError("the unweighted modes did not converge")
