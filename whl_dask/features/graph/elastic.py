"""Elastic networks of the residues, with the other copies held still.

The residues move in blocks along the chain. A larger protein has larger blocks and not more of
them, so the matrices that are inverted have a bounded size and the time stays linear.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from whl_dask.features.graph.chains import Chains, Indices, summed
from whl_dask.structure.backbone import Floats

_MOST_UNKNOWNS = 1000
#: The spring that ties each residue to its place, as a share of what its neighbours give it. It
#: stands for the contacts that the context does not show, and keeps the matrix invertible.
_TETHER = 0.004


class Springs(NamedTuple):
    """Springs from points of own residues to other residues, or to -1 for what is held still.

    One that `is_twin` is listed from its other end too.
    """

    residue: Indices
    partner: Indices
    point: Floats
    direction: Floats
    stiffness: Floats
    is_twin: NDArray[np.bool_]


def fluctuations(chains: Chains, springs: Springs) -> dict[str, Floats]:
    """Logarithms of each Cα atom's mean square displacement, in three networks."""
    count, (x, y, z) = len(chains), springs.direction.T
    degree = summed(springs.residue, springs.stiffness, count)
    typical = float(degree.mean()) + 1
    squares = np.column_stack([x * x, y * y, z * z, x * y, y * z, z * x])
    a, b, c, d, e, f = summed(springs.residue, springs.stiffness[:, None] * squares, count).T
    a, b, c = (each + 0.02 * typical for each in (a, b, c))
    minors = a * b + b * c + c * a - d * d - e * e - f * f
    determinant = a * b * c + 2 * d * e * f - a * e * e - b * f * f - c * d * d
    once = ~springs.is_twin | (springs.partner < springs.residue)
    springs = Springs._make(each[once] for each in springs)
    return {
        "caged": np.log(minors / determinant),
        "gaussian_network": np.log(_gaussian(chains, springs, degree, _TETHER * typical)),
        "rigid_blocks": np.log(_rigid(chains, springs, 5, _TETHER * typical / 12)),
        "rigid_chains": np.log(_rigid(chains, springs, count, _TETHER * typical / 12)),
    }


def _blocks(chains: Chains, size: int, most: int) -> Indices:
    """Cut each chain evenly into blocks of about `size` residues, but into about `most` at most."""
    before, after = chains.place_in(chains.molecule)
    length = before + after + 1
    pieces = np.maximum(1, np.rint(length / max(size, len(chains) / most))).astype(np.intp)
    keys = chains.molecule * len(chains) + before * pieces // length
    block = np.unique(keys, return_inverse=True)[1]
    # Very many short chains have to share blocks.
    return np.asarray(block // (block.max() // (most + most // 4) + 1))


def _gaussian(chains: Chains, springs: Springs, degree: Floats, tether: float) -> Floats:
    """The Gaussian network model, in which a displacement has no direction."""
    block = _blocks(chains, 1, _MOST_UNKNOWNS)
    ones, sizes = np.ones((len(springs.residue), 1)), np.bincount(block)
    tethers: Floats = np.asarray(tether * sizes)[:, None, None]
    covariance = _covariances(block, springs, ones, ones, tethers)
    # What a residue moves within its block, if the block has others.
    return np.asarray(covariance[block, 0, 0] + (1 - 1 / sizes[block]) / (degree + tether + 1))


def _rigid(chains: Chains, springs: Springs, size: int, tether: float) -> Floats:
    """The anisotropic network model, in which each block can only shift and turn."""
    block = _blocks(chains, size, _MOST_UNKNOWNS // 6)
    sizes = np.bincount(block)
    centres = summed(block, chains.positions, len(sizes)) / sizes[:, None]
    arms = chains.positions - centres[block]
    # How a shift along each axis, and a turn about it, moves each Cα atom: shape (n, 6, 3).
    axes = np.broadcast_to(np.eye(3), (len(arms), 3, 3))
    motions = np.concatenate([axes, np.cross(axes, arms[:, None])], axis=1)
    metrics = motions @ motions.transpose(0, 2, 1)
    tethers = tether * (summed(block, metrics, len(sizes)) + np.diag([0.0, 0, 0, 4, 4, 4]))
    first, second = (
        np.hstack([springs.direction, np.cross(springs.point - centre, springs.direction)])
        for centre in (centres[block[springs.residue]], centres[block[springs.partner]])
    )
    covariance = _covariances(block, springs, first, second, tethers)
    return np.asarray(np.einsum("nab,nab->n", covariance[block], metrics))


def _covariances(
    block: Indices, springs: Springs, first: Floats, second: Floats, tethers: Floats
) -> Floats:
    """The diagonal blocks of the inverse of the stiffness matrix.

    `first` and `second` say how each unknown of the block at either end stretches each spring.
    """
    count, width = tethers.shape[:2]
    ends = np.column_stack([block[springs.residue], block[springs.partner]])
    is_held = springs.partner < 0
    rows = is_held | (ends[:, 0] != ends[:, 1])
    values = np.hstack([first, -second * ~is_held[:, None]]) * np.sqrt(springs.stiffness)[:, None]
    columns = ends[rows, :, None] * width + np.arange(width)
    starts = np.arange(rows.sum() + 1) * 2 * width
    stretch = sparse.csr_array(
        (values[rows].ravel(), columns.ravel(), starts), shape=(rows.sum(), count * width)
    )
    matrix, diagonal = (stretch.T @ stretch).toarray(order="F"), np.arange(count)
    matrix.T.reshape(count, width, count, width)[diagonal, :, diagonal] += tethers
    factor = lapack.dpotrf(matrix, lower=True, overwrite_a=True)[0]
    inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0].T.reshape(count, width, -1)
    return np.asarray(np.einsum("bik,bjk->bij", inverse, inverse))
