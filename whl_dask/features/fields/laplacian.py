"""The weighted Laplacian of `hodge`, in degree 0 with the normal condition, tuned for a density.

An edge's weight is the geometric mean of the weights w at its ends. So for x = √w · u, every edge
between inside vertices has the same coefficient, and only the diagonal has to be stored:

    h² (Δx)ᵢ = dᵢ xᵢ − Σⱼ xⱼ,    dᵢ = (Σⱼ √wⱼ + Σ √w_b / θ) / √wᵢ

Here h is the spacing, and j runs over the inside neighbours. The last sum is over the edges that
the boundary cuts at a share θ of their length, where the weight is w_b.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import NDArray

from whl_dask.features.fields.density import SIDE, VOLUME, Density
from whl_dask.features.fields.parameters import FieldParameters
from whl_dask.hodge.lattice import Keys
from whl_dask.hodge.sampling import NUDGE
from whl_dask.solver.general.exponential import Vector, exponential, time_groups
from whl_dask.solver.kernels.simd import LANES, denormals_flushed, kernel
from whl_dask.solver.red_black import Floats, Neighbours, Singles, Stencil

Numbers = NDArray[np.uint32]
#: Takes x on the grid to u at some points.
Probe = Callable[[Vector], Floats]

#: The largest relative error of the escape time at any vertex.
ESCAPE_TOLERANCE = 1e-3
#: The bound at which Lanczos stops, on the weighted r.m.s. error of the heat content.
HEAT_TOLERANCE = 1e-4

_CORNERS = np.array(list(product((0, 1), repeat=3)))


class Laplacian:
    """Δ on the manifold of atoms with some ``positions`` and Gaussian ``widths``, in ångström."""

    def __init__(self, positions: Floats, widths: Floats, parameters: FieldParameters) -> None:
        self._spacing, threshold = parameters.spacing, -parameters.isovalue
        with denormals_flushed():
            self._density = Density(
                positions / self._spacing, widths / self._spacing, threshold, self._spacing
            )
        values = self._density.values
        inside = np.flatnonzero(values >= np.float32(threshold))
        is_black = (inside ^ inside // LANES ^ inside // (SIDE * LANES)) & 1 == 1
        colours = inside[~is_black], inside[is_black]
        size = (max(map(len, colours)) // LANES + 1) * LANES

        power, offset = parameters.weight_power / 2, parameters.weight_offset
        self._numbers = np.full(len(values), size - 1, np.uint32)
        self._roots = np.zeros((2, size), np.float32)
        for roots, places in zip(self._roots, colours, strict=True):
            self._numbers[places] = np.arange(len(places), dtype=np.uint32)
            roots[: len(places)] = (values[places] + offset) ** power
        self._neighbours = np.full((2, size, 6), size - 1, np.uint32)
        self._diagonal = np.ones((2, size))
        grid = values, self._numbers, self._density.adjacent()
        boundary = np.float32(threshold), np.float32((threshold + offset) ** power)
        for colour, places in enumerate(colours):
            own, other = self._roots[colour], self._roots[1 - colour]
            results = self._neighbours[colour], self._diagonal[colour]
            _link(places, *grid, *boundary, own, other, *results)

    def probe(self, points: Floats) -> Probe:
        """Trilinear interpolation at points near the atoms, with 0 at the vertices outside."""
        scaled = points / self._spacing
        low = np.floor(scaled)
        vertices = (low.astype(np.int64)[:, None] + _CORNERS).reshape(-1, 3)
        colours = (vertices[:, 0] ^ vertices[:, 1] ^ vertices[:, 2]) & 1
        places = colours * self._roots.shape[1] + self._numbers[self._density.offsets(vertices)]
        x, y, z = (np.array([1 - share, share]) for share in (scaled - low).T)
        shares = (x[:, None, None] * y[:, None] * z).reshape(8, -1).T
        roots = self._roots.take(places).reshape(-1, 8)
        shares = np.divide(shares, roots, out=np.zeros(roots.shape), where=roots > 0)
        return lambda x: np.einsum("ij,ij->i", shares, x.take(places).reshape(-1, 8))

    def escape_time(self, probe: Probe) -> Floats:
        """The solution of Δu = 1 at the probe's points, in Å²."""
        solution = Stencil(self._neighbours, self._diagonal).solve(self._roots, ESCAPE_TOLERANCE)
        return probe(solution) * self._spacing**2

    def heat_content(self, probe: Probe, times: Floats) -> Floats:
        """exp(−t Δ) 1 at the probe's points, for positive times in Å²: shape (points, times)."""
        norm = np.sqrt(np.square(self._roots).sum(dtype=np.float64))
        start, parts, order = self._roots / np.float32(norm), [], []
        for group, step in time_groups(times):
            shift = np.float32(self._spacing**2 / step)
            stencil = Stencil(self._neighbours, self._diagonal + shift)
            resolvent, scaled = partial(_resolve, stencil, shift, start), times[group] / step
            with denormals_flushed():
                parts.append(
                    exponential(resolvent, start.ravel(), scaled, HEAT_TOLERANCE, probe, 1)
                )
            order += group.tolist()
        return np.asarray(np.clip(norm * np.hstack(parts)[:, np.argsort(order)], 0, 1))


def _resolve(
    stencil: Stencil, shift: np.float32, start: Singles, vector: Vector, error: float
) -> Vector:
    """shift (h² Δ + shift)⁻¹ vector. No entry is off by more than ``error`` times ``start``."""
    right = np.asarray(vector.reshape(2, -1) * shift, np.float32)
    return stencil.iterate(right, start * np.float32(error * shift)).ravel()


@kernel
def _link(
    places: Keys,
    values: Singles,
    numbers: Numbers,
    adjacent: Keys,
    threshold: np.float32,
    boundary_root: np.float32,
    roots: Singles,
    other_roots: Singles,
    neighbours: Neighbours,
    diagonal: Floats,
) -> None:
    """Fill in the neighbours and the diagonal of the inside vertices of one colour."""
    for i in range(len(places)):
        brick, within = places[i] // VOLUME, places[i] % VOLUME
        own, entry = values[places[i]], 0.0
        depth = own - threshold
        for side in range(6):
            stride = SIDE * LANES if side < 2 else LANES if side < 4 else 1
            bits = stride * (SIDE - 1 if side < 4 else LANES - 1)  # those of this coordinate
            moved = (within + (stride if side % 2 else -stride)) & bits
            wraps = moved == (0 if side % 2 else bits)
            place = (adjacent[brick, side] if wraps else brick) * VOLUME + (within & ~bits | moved)
            neighbours[i, side] = numbers[np.uint64(place)]
            other = values[np.uint64(place)]
            cut = boundary_root * min((own - other) / depth, np.float32(1 / NUDGE))
            entry += other_roots[neighbours[i, side]] + (cut if other < threshold else 0.0)
        diagonal[i] = entry / roots[i]
