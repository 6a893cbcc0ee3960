"""Computing a far field, without ever holding more than a tile of its modes on the nodes."""

import numpy as np

from whl_dask.solver.exact.cholesky import factorise
from whl_dask.solver.exact.full_graph import WholeSolver
from whl_dask.solver.exact.graph import Graph
from whl_dask.solver.exact.triangular import Factor, backward, forward
from whl_dask.solver.exact.weyl import plain_eigenvalue
from whl_dask.solver.fast.farfield import RANKS, FarField, LowRank
from whl_dask.solver.fast.modes import lowest_modes, respond
from whl_dask.solver.fast.shapes import NO_ROWS, Shapes, principal_shapes, project
from whl_dask.solver.kernels.simd import LANES, denormals_flushed
from whl_dask.solver.kernels.tiles import (
    Doubles,
    Indices,
    Singles,
    Workspace,
    aligned,
    diagonal,
    inner,
)

_SHIFT = 0.1  # σ over the highest mode's eigenvalue
_SAMPLES = 3  # tiles of random smooth vectors, from which the shapes are learnt
_PROBES = 2  # tiles: with 32 vectors, an estimate's standard deviation is a quarter of it
_CHUNK = 4096  # edges that are handled at a time


def far_field(solver: WholeSolver, tiles: int) -> FarField:
    """The lowest 16 · tiles non-zero modes of the unweighted graph."""
    graph = solver.graph
    shift = _SHIFT * plain_eigenvalue(graph.size, tiles * LANES + graph.components)
    with denormals_flushed():
        conductance, ground = np.ones(len(graph.edges), "f4"), np.full(graph.size, shift, "f4")
        factor = factorise(solver.pattern, conductance, ground, Workspace())
        values, slopes = _learn_shapes(graph, factor, shift)
        modes = lowest_modes(graph, factor, shift, values, tiles)
        return _refined(graph, factor, shift, values, slopes, modes)


def _learn_shapes(graph: Graph, factor: Factor, shift: float) -> tuple[Shapes, Shapes]:
    """Shapes on the nodes and on the edges, from random smooth vectors and their differences."""
    samples = aligned((_SAMPLES, factor.size, LANES))
    np.random.default_rng(0).random(dtype=np.float32, out=samples)
    samples -= 0.5
    # In a large graph the shift is small, and a third solve would leave nothing of the patches'
    # own modes, which the near zones need.
    for block in samples:
        for _ in range(3 if shift > 0.02 else 2):
            block *= shift
            forward(factor, block)
            backward(factor, block)
    values, slopes = aligned((graph.size, LANES)), aligned((len(graph.edges), LANES))
    starts, ends = (graph.rank[column] for column in graph.edges.T)
    for patch in range(graph.patches):
        nodes = slice(*graph.node_starts[patch : patch + 2])
        principal_shapes(samples.take(graph.rank[nodes], 1), True, values[nodes])
        edges = slice(*graph.edge_starts[patch : patch + 2])
        differences = samples.take(starts[edges], 1) - samples.take(ends[edges], 1)
        principal_shapes(differences, False, slopes[edges])
    on_nodes = Shapes.full(graph.node_starts, values, graph.rank)
    return on_nodes, Shapes.full(graph.edge_starts, slopes, starts)


def _refined(
    graph: Graph, factor: Factor, shift: float, values: Shapes, slopes: Shapes, modes: Singles
) -> FarField:
    """The far field of Φ = (K + σ)⁻¹ X, where ``modes`` holds X and is overwritten.

    That solve smooths the steps between the patches of X. The product Φᵀ (K + σ) Φ = Xᵀ Φ needs
    only the loadings of Φ, and Φᵀ Φ is taken from them too.
    """
    tiles, ends = len(modes), graph.rank[graph.edges[:, 1]]
    block, amounts = aligned((factor.size, LANES)), aligned((1, *modes.shape[1:]))
    probe, probed = aligned((_PROBES, graph.size, LANES)), aligned((2, _PROBES, *modes.shape[1:]))
    for tile in range(_PROBES):
        _draw_probe(graph, factor, tile, block, probe[tile])
        project(*values, NO_ROWS, block, probed[0, tile])
        project(*slopes, ends, block, probed[1, tile])
        _remove_means(graph, probed[0, tile])

    differences, shifted = aligned(modes.shape), np.zeros((tiles + _PROBES, tiles * LANES, LANES))
    for tile in range(tiles):
        rows = slice(tile * LANES, (tile + 1) * LANES)
        respond(factor, values, modes[tile], block)
        project(*values, NO_ROWS, block, amounts[0])
        project(*slopes, ends, block, differences[tile])
        _remove_means(graph, amounts[0])
        if not tile:
            lowest = _energy(block, slopes.rows, ends)
        shifted[tile:tiles, rows] = inner(amounts, modes[tile:])
        shifted[tiles:, rows] = inner(modes[tile : tile + 1], probed[0])
        modes[tile] = amounts[0]
    del block
    mass = np.concatenate([inner(modes, modes, symmetric=True), inner(modes, probed[0])])
    stiffness = shifted - shift * mass
    stiffness[0, :LANES] = lowest  # where that difference would cancel

    scale = mass[diagonal(tiles)].reshape(tiles, 1, LANES) ** -0.5
    for loadings, gram in (modes, mass), (differences, stiffness):
        loadings *= scale.astype(np.float32)
        gram[:tiles] *= scale
        gram *= scale.reshape(-1, 1)
    kept = np.einsum("tpkl,tpkl->kt", *[differences.reshape(tiles, -1, LANES, LANES)] * 2)
    energy = stiffness[diagonal(tiles)].reshape(tiles, LANES).sum(axis=1)
    return FarField(
        LowRank(values.values, modes, probed[0], mass.astype(np.float32)),
        LowRank(slopes.values, differences, probed[1], stiffness.astype(np.float32)),
        probe,
        np.array([kept[rank:].sum(axis=0) / energy for rank in RANKS[:-1]]),
    )


def _draw_probe(graph: Graph, factor: Factor, tile: int, block: Singles, out: Singles) -> None:
    """Put L⁻ᵀ times white noise in ``block``, and in ``out`` less each component's mean."""
    np.random.default_rng(1 + tile).random(dtype=np.float32, out=block)
    block -= 0.5
    block *= np.sqrt(12 / (_PROBES * LANES))
    backward(factor, block)
    block.take(graph.rank, axis=0, out=out, mode="clip")
    for own in np.split(out, np.searchsorted(graph.component, np.arange(1, graph.components))):
        own -= own.mean(axis=0, dtype=float).astype(np.float32)


def _remove_means(graph: Graph, amounts: Singles) -> None:
    """Make the amounts of shapes orthogonal to each component's constant."""
    constants, component = graph.constants[:, None], graph.patch_component
    starts = np.searchsorted(component, np.arange(graph.components))
    means = np.add.reduceat(constants * amounts[::LANES], starts)
    amounts[::LANES] -= constants * means[component]


def _energy(block: Singles, starts: Indices, ends: Indices) -> Doubles:
    """blockᵀ K block, summed edge by edge so that nothing cancels."""
    out = np.zeros((LANES, LANES))
    for first in range(0, len(ends), _CHUNK):
        some = slice(first, first + _CHUNK)
        slopes = (block.take(starts[some], 0) - block.take(ends[some], 0))[None]
        out += inner(slopes, slopes)[0]
    return out
