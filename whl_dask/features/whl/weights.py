"""An atom's weights on the cubes and faces of chosen patches, quickly and in float32."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from whl_dask.features.whl.cubes import CubeComplex, Floats
from whl_dask.solver.exact.graph import Graph, Order
from whl_dask.solver.kernels.simd import LANES, exp2, lean_kernel, load, splat, store, subroutine
from whl_dask.solver.kernels.tiles import Indices, Singles, Workspace


class Means(NamedTuple):
    """Cell c is the mean over ``columns[starts[c] : starts[c + 1]]`` of its patch's points."""

    starts: NDArray[np.unsignedinteger]
    columns: NDArray[np.unsignedinteger]


class PatchPoints(NamedTuple):
    """Each patch's own copy of the points where its cells evaluate the weight function.

    Attributes
    ----------
    origins
        The mean of each patch's points, shape (patches, 3).
    starts, offsets
        Patch p's points lie at ``origins[p] + offsets[:, starts[p] : starts[p + 1]].T``.
    """

    origins: Floats
    starts: NDArray[np.int64]
    offsets: Singles
    cubes: Means
    faces: Means


def arrange_samples(manifold: CubeComplex, graph: Graph, cubes: Order, faces: Order) -> PatchPoints:
    """Sort the manifold's points by patch. ``cubes`` and ``faces`` are in the graph's order."""
    points = len(manifold.points)
    cube_means, face_means = manifold.cube_means[cubes], manifold.face_means[faces]

    def keys(means: sparse.csr_array, patch: Indices) -> NDArray[np.int64]:
        owner = np.repeat(patch.astype(np.int64), np.diff(means.indptr))
        return owner * points + means.indices  # type: ignore[no-any-return]

    # A face's points are among those of its cubes.
    cube_keys = keys(cube_means, graph.patch)
    pairs = np.unique(cube_keys)
    owner, point = np.divmod(pairs, points)
    starts = np.searchsorted(owner, np.arange(graph.patches + 1))
    origins = np.add.reduceat(manifold.points[point], starts[:-1]) / np.diff(starts)[:, None]
    offsets = np.zeros((3, len(pairs) + LANES), dtype=np.float32)
    offsets[:, : len(pairs)] = (manifold.points[point] - origins[owner]).T

    def localised(means: sparse.csr_array, cell_keys: NDArray[np.int64]) -> Means:
        columns = np.searchsorted(pairs, cell_keys) - starts[cell_keys // points]
        return Means(_narrow(means.indptr, np.uint32), _narrow(columns, np.uint16))

    face_keys = keys(face_means, graph.patch[graph.edges[:, 0]])
    return PatchPoints(
        origins, starts, offsets, localised(cube_means, cube_keys), localised(face_means, face_keys)
    )


def _narrow(numbers: NDArray[np.integer], usual: DTypeLike) -> NDArray[np.unsignedinteger]:
    """In the ``usual`` type if they fit, so that the kernels are compiled once."""
    return numbers.astype(np.promote_types(usual, np.min_scalar_type(numbers.max(initial=0))))


def cell_values(
    samples: PatchPoints,
    graph: Graph,
    patches: Indices,
    sources: tuple[Floats, Floats],
    width: float,
    work: Workspace,
) -> tuple[Singles, Singles]:
    """The means of f(x) = Σⱼ ωⱼ exp(−(|x − xⱼ| / width)²) on the patches' cubes and faces."""
    cubes = work.empty("cube f", int(np.diff(graph.node_starts)[patches].sum()))
    faces = work.empty("face f", int(np.diff(graph.edge_starts)[patches].sum()))
    scratch = work.empty("point f", int(np.diff(samples.starts).max()) + LANES)
    rate = -1 / (width**2 * math.log(2))
    _evaluate(
        samples,
        graph.node_starts,
        graph.edge_starts,
        patches,
        *sources,
        rate,
        scratch,
        cubes,
        faces,
    )
    return cubes, faces


@lean_kernel
def _evaluate(
    samples: PatchPoints,
    cube_starts: Indices,
    face_starts: Indices,
    patches: Indices,
    centres: Floats,
    heights: Floats,
    rate: float,
    scratch: Singles,
    cubes: Singles,
    faces: Singles,
) -> None:
    origins, starts, offsets = samples.origins, samples.starts, samples.offsets
    cube = face = len(cubes) * 0  # a literal would make Numba compile `_average` a second time
    for patch in patches:
        count = starts[patch + 1] - starts[patch]
        for point in range(0, count, LANES):
            store(scratch, point, splat(0.0))
        for j in range(len(heights)):
            x = splat(origins[patch, 0] - centres[j, 0])
            y = splat(origins[patch, 1] - centres[j, 1])
            z = splat(origins[patch, 2] - centres[j, 2])
            for point in range(0, count, LANES):
                place = starts[patch] + point
                dx = x + load(offsets, place)
                dy = y + load(offsets, place + offsets.shape[1])
                dz = z + load(offsets, place + 2 * offsets.shape[1])
                bump = exp2(splat(rate) * (dx * dx + dy * dy + dz * dz))
                store(scratch, point, load(scratch, point) + splat(heights[j]) * bump)
        cube = _average(
            samples.cubes, cube_starts[patch], cube_starts[patch + 1], scratch, cubes, cube
        )
        face = _average(
            samples.faces, face_starts[patch], face_starts[patch + 1], scratch, faces, face
        )


@subroutine
def _average(means: Means, first: int, last: int, values: Singles, out: Singles, place: int) -> int:
    """Write the means of cells ``first`` to ``last`` from ``out[place]`` on; return the end."""
    starts, columns = means
    for cell in range(first, last):
        summed = np.float32(0)
        for entry in range(starts[cell], starts[cell + 1]):
            summed += values[columns[np.uint64(entry)]]
        out[np.uint64(place)] = summed / np.float32(starts[cell + 1] - starts[cell])
        place += 1
    return place
