"""The far field as one zone sees it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from whl_dask.solver.fast.farfield import FarField, LowRank
from whl_dask.solver.fast.zone import Zone
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import (
    Doubles,
    Singles,
    Workspace,
    add_product,
    from_tiles,
    to_tiles,
)


class LocalBasis(NamedTuple):
    """Orthonormal modes, whose amounts have the zone's rows and then 16 rows of zeros."""

    eigenvalues: Doubles
    slopes: LowRank
    values: LowRank


def local_basis(field: FarField, zone: Zone, work: Workspace) -> LocalBasis:
    """The modes that every problem takes whole, and the combinations of the rest that matter."""
    _, rank, whole, local = field.layout
    ranks = np.diff(zone.places)
    rows = np.repeat(rank * zone.patches - zone.places[:-1], ranks) + np.arange(zone.places[-1])
    rows = np.append(rows, np.zeros(LANES, rows.dtype))
    eigenvalues, parts = field.eigenvalues[: whole * LANES].copy(), []
    if local:
        higher, mixture = _combinations(field, zone)
        eigenvalues, tiled = np.append(eigenvalues, higher), to_tiles(mixture)
    for name, part in ("slopes", field.slopes), ("values", field.values):
        loadings = work.empty(f"local {name}", whole + local, len(rows), LANES)
        part.loadings[:whole].take(rows, 1, loadings[:whole], "clip")
        products = part.products[:, : whole * LANES]
        if local:
            rest = work.empty("higher modes", len(part.loadings) - whole, len(rows), LANES)
            loadings[whole:] = 0
            part.loadings[whole:].take(rows, 1, rest, "clip")
            add_product(loadings[whole:], rest, tiled)
            products = np.concatenate([products, mixture.T @ part.products[:, whole * LANES :]], 1)
        loadings[:, -LANES:] = 0
        parts.append(LowRank(part.shapes, loadings, part.probed.take(rows, axis=1), products))
    return LocalBasis(eigenvalues, *parts)


def _combinations(field: FarField, zone: Zone) -> tuple[Singles, Singles]:
    """Ritz pairs in the span of the higher modes' responses to random loads on the zone's core.

    The weights change nothing outside the zone, so an eigenvector's higher modes are a response to
    loads within it. Few of those differ, since the modes are smooth and the zone is small.
    """
    _, rank, whole, local = field.layout
    amounts = from_tiles(field.values.loadings[whole:].take(rank * zone.core, axis=1))
    loads = np.random.default_rng(0).standard_normal((len(amounts), local * LANES), np.float32)
    higher = field.eigenvalues[whole * LANES :, None].astype(np.float32)
    span = linalg.qr(amounts.T @ loads / higher, mode="economic", check_finite=False)[0]
    eigenvalues, rotation = np.linalg.eigh(span.T @ (higher * span))
    return eigenvalues, span @ rotation
