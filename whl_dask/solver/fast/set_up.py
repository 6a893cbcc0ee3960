"""Computing a far field, without ever holding more than a tile of its modes on the nodes."""

import numpy as np
from scipy import linalg

from whl_dask.errors import ConvergenceError
from whl_dask.solver.exact.cholesky import factorise
from whl_dask.solver.exact.full_graph import WholeSolver
from whl_dask.solver.exact.graph import Graph
from whl_dask.solver.exact.triangular import Factor, backward, forward
from whl_dask.solver.exact.weyl import plain_eigenvalue
from whl_dask.solver.fast.farfield import RANKS, FarField, Layout, LowRank
from whl_dask.solver.fast.modes import lowest_modes, respond
from whl_dask.solver.fast.shapes import Shapes, principal_shapes, project_leading
from whl_dask.solver.kernels.simd import LANES, denormals_flushed
from whl_dask.solver.kernels.tiles import (
    Doubles,
    Indices,
    Singles,
    Workspace,
    add_product,
    aligned,
    from_tiles,
    precise_inner,
    to_tiles,
)

_SHIFT = 0.1  # σ over the highest mode's eigenvalue
_SAMPLES = 3  # tiles of random smooth vectors, from which the shapes are learnt
_PROBES = 2  # tiles: with 32 vectors, an estimate's standard deviation is a quarter of it
_CHUNK = 2048  # rows that are handled at a time


def far_field(solver: WholeSolver, layout: Layout) -> FarField:
    """The lowest non-zero modes of the unweighted graph."""
    graph = solver.graph
    shift = _SHIFT * plain_eigenvalue(graph.size, layout.tiles * LANES + graph.components)
    with denormals_flushed():
        conductance, ground = np.ones(len(graph.edges), "f4"), np.full(graph.size, shift, "f4")
        factor = factorise(solver.pattern, conductance, ground, Workspace())
        shapes = _learn_shapes(graph, factor, shift, layout)
        modes = lowest_modes(graph, factor, shift, shapes[0], layout)
        probe, probed = _draw_probe(graph, factor, shapes, modes.shape[1])
        differences, stiffness, mass = _refine(graph, factor, shift, shapes, modes, probed[0])
        del factor
        eigenvalues, products = _diagonalise(stiffness, mass, modes, differences)
    by_rank = differences.reshape(layout.tiles, -1, layout.rank, LANES)
    kept = np.einsum("tpkl,tpkl->kt", by_rank, by_rank) / eigenvalues.reshape(-1, LANES).sum(axis=1)
    return FarField(
        layout,
        eigenvalues,
        LowRank(shapes[0].values, modes, probed[0], products[0]),
        LowRank(shapes[1].values, differences, probed[1], products[1]),
        probe,
        np.array([1 - kept[:rank].sum(axis=0) for rank in RANKS if rank < layout.rank]),
    )


def _learn_shapes(
    graph: Graph, factor: Factor, shift: float, layout: Layout
) -> tuple[Shapes, Shapes]:
    """Shapes on the nodes and on the edges, from random smooth vectors and their differences."""
    samples = aligned((_SAMPLES, factor.size, LANES))
    np.random.default_rng(0).random(dtype=np.float32, out=samples)
    samples -= 0.5
    # With several patches for each mode, a third solve would leave nothing of the patches' own
    # modes, which the near zones need.
    for block in samples:
        for _ in range(3 if graph.patches < 1.8 * LANES * layout.tiles else 2):
            block *= shift
            forward(*factor, block)
            backward(*factor, block)
    values, slopes = aligned((graph.size, LANES)), aligned((len(graph.edges), LANES))
    starts, ends = (graph.rank[column] for column in graph.edges.T)
    for patch in range(graph.patches):
        nodes = slice(*graph.node_starts[patch : patch + 2])
        principal_shapes(samples.take(graph.rank[nodes], 1), True, values[nodes])
        edges = slice(*graph.edge_starts[patch : patch + 2])
        differences = samples.take(starts[edges], 1) - samples.take(ends[edges], 1)
        principal_shapes(differences, False, slopes[edges])
    on_nodes = Shapes.leading(graph.node_starts, layout.rank, values, graph.rank)
    return on_nodes, Shapes.leading(graph.edge_starts, layout.rank, slopes, starts)


def _draw_probe(
    graph: Graph, factor: Factor, shapes: tuple[Shapes, Shapes], rows: int
) -> tuple[Singles, Singles]:
    """L⁻ᵀ times white noise, less each component's mean, and its amounts of both shapes."""
    probe, probed = aligned((_PROBES, graph.size, LANES)), aligned((2, _PROBES, rows, LANES))
    block, random = aligned((factor.size, LANES)), np.random.default_rng(1)
    starts = np.searchsorted(graph.component, np.arange(1, graph.components))
    ends = graph.rank[graph.edges[:, 1]]
    for tile in range(_PROBES):
        random.random(dtype=np.float32, out=block)
        block -= 0.5
        block *= np.sqrt(12 / (_PROBES * LANES))
        backward(*factor, block)
        project_leading(shapes[0], block, probed[0, tile])
        project_leading(shapes[1], block, probed[1, tile], ends)
        _remove_means(graph, probed[0, tile])
        for own in np.split(block.take(graph.rank, 0, probe[tile], "clip"), starts):
            own -= own.mean(axis=0, dtype=float).astype(np.float32)
    return probe, probed


def _refine(
    graph: Graph,
    factor: Factor,
    shift: float,
    shapes: tuple[Shapes, Shapes],
    modes: Singles,
    probed: Singles,
) -> tuple[Singles, Doubles, Doubles]:
    """Turn ``modes`` from X into Φ = (K + σ)⁻¹ X, which has no steps between the patches.

    Returns the loadings of its differences, and the upper tiles of Φᵀ K [Φ, V] and Φᵀ [Φ, V].
    Since Φᵀ (K + σ) = Xᵀ, the loadings are enough to form these.
    """
    (values, slopes), tiles, ends = shapes, len(modes), graph.rank[graph.edges[:, 1]]
    block, amounts = aligned((factor.size, LANES)), aligned((1, *modes.shape[1:]))
    differences, stiffness = aligned(modes.shape), np.zeros((tiles + _PROBES, tiles * LANES, LANES))
    stiffness[tiles:] = precise_inner(modes, probed)
    for tile in range(tiles):
        respond(factor, values, modes[tile], block)
        project_leading(values, block, amounts[0])
        project_leading(slopes, block, differences[tile], ends)
        _remove_means(graph, amounts[0])
        if not tile:
            lowest = _energy(block, slopes.rows, ends)
        stiffness[tile:tiles, tile * LANES :][:, :LANES] = precise_inner(amounts, modes[tile:])
        modes[tile] = amounts[0]
    mass = np.concatenate(
        [precise_inner(modes, modes, symmetric=True), precise_inner(modes, probed)]
    )
    stiffness -= shift * mass
    stiffness[0, :LANES] = lowest  # where that difference would cancel
    return differences, stiffness, mass


def _diagonalise(stiffness: Doubles, mass: Doubles, *loadings: Singles) -> tuple[Doubles, Singles]:
    """Rotate the loadings to Ritz vectors. Returns their values, and products with the probe."""
    try:
        pencil = from_tiles(stiffness[:-_PROBES]), from_tiles(mass[:-_PROBES])
        eigenvalues, rotation = linalg.eigh(
            *pencil, lower=False, overwrite_a=True, overwrite_b=True
        )
    except ValueError as error:  # which includes LinAlgError
        raise ConvergenceError("the unweighted modes lost their rank") from error
    tiles = to_tiles(rotation)
    for own in loadings:
        for first in range(0, own.shape[1], _CHUNK):
            some = own[:, first : first + _CHUNK]
            rotated = np.zeros(some.shape, np.float32)
            add_product(rotated, np.ascontiguousarray(some), tiles)
            some[:] = rotated
    products = rotation.T @ np.array([mass[-_PROBES:], stiffness[-_PROBES:]])
    return eigenvalues, products.astype(np.float32)


def _remove_means(graph: Graph, amounts: Singles) -> None:
    """Make the amounts of shapes orthogonal to each component's constant."""
    constants, component = graph.constants[:, None], graph.patch_component
    starts = np.searchsorted(component, np.arange(graph.components))
    first = amounts[:: len(amounts) // graph.patches]
    means = np.add.reduceat(constants * first, starts)
    first -= constants * means[component]


def _energy(block: Singles, starts: Indices, ends: Indices) -> Doubles:
    """blockᵀ K block, summed edge by edge so that nothing cancels."""
    out = np.zeros((LANES, LANES))
    for first in range(0, len(ends), _CHUNK):
        some = slice(first, first + _CHUNK)
        slopes = (block.take(starts[some], 0) - block.take(ends[some], 0))[None]
        out += precise_inner(slopes, slopes)[0]
    return out
