"""The solver for the whole matrix: sparse Cholesky and shift-invert block Lanczos."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from whl_dask.solver.exact.cholesky import factorise
from whl_dask.solver.exact.graph import Graph, Weights
from whl_dask.solver.exact.lanczos import Operator
from whl_dask.solver.exact.pattern import Pattern, analyse
from whl_dask.solver.exact.shift_invert import NoRoomError, lowest
from whl_dask.solver.exact.triangular import backward, forward
from whl_dask.solver.exact.weyl import guess_from_weights
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import Doubles, Singles, Workspace, gather_rows, inner, tiles_for


@dataclass(frozen=True)
class WholeSolver:
    """Solves any number of weighted problems on one graph."""

    graph: Graph
    pattern: Pattern

    @classmethod
    def of(cls, graph: Graph) -> "WholeSolver":
        """Analyse the graph once."""
        return cls(graph, analyse(graph.rank[graph.edges], graph.size))

    def eigenvalues(
        self, weights: Weights, count: int, tolerance: float, work: Workspace
    ) -> Doubles:
        """The lowest ``count`` non-zero eigenvalues, ascending, or all if there are fewer."""
        graph = self.graph
        mass = work.zeros("mass", self.pattern.size)
        mass[graph.rank] = weights.mass
        rows = np.arange(len(mass), dtype=np.int32)

        def invert(shift: float) -> Operator:
            """L⁻¹ M L⁻ᵀ, with L Lᵀ = K + σ M."""
            ground = np.float32(shift) * mass[: graph.size]
            factor = factorise(self.pattern, weights.conductance, ground, work)

            def apply(block: Singles, out: Singles) -> None:
                out[:] = block
                backward(*factor, out)
                gather_rows(out, out, rows, mass)
                forward(*factor, out)

            # K z = 0 for each component's indicator z, so L⁻¹ M z is an eigenvector.
            known = work.zeros("known", tiles_for(graph.components), self.pattern.size, LANES)
            known[graph.component // LANES, graph.rank, graph.component % LANES] = weights.mass
            for block in known:
                forward(*factor, block)
            return Operator(apply, _normalised(known))

        guess = guess_from_weights(weights, count + graph.components)
        try:
            size = graph.size - graph.components
            return lowest(invert, size, count, guess, tolerance, work).values[:count]
        except NoRoomError:
            return _dense(graph, weights)[graph.components :][:count]


def _normalised(tiles: Singles) -> Singles:
    """Scale every column that is not zero to unit length, in place."""
    for block in tiles[:, None]:
        squares = np.diagonal(inner(block, block)[0])
        block *= (np.where(squares > 0, squares, 1) ** -0.5).astype(np.float32)
    return tiles


def _dense(graph: Graph, weights: Weights) -> Doubles:
    """Every eigenvalue, in float64."""
    matrix = np.zeros((graph.size, graph.size))
    matrix[tuple(graph.edges.T)] = -weights.conductance
    matrix += matrix.T
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    scale = weights.mass.astype(float) ** -0.5
    return np.asarray(linalg.eigvalsh(scale[:, None] * matrix * scale, overwrite_a=True))
