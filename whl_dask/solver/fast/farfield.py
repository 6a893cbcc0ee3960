"""A graph's lowest unweighted modes Φ, held patch by patch at low rank."""

from dataclasses import dataclass
from typing import NamedTuple

from whl_dask.solver.kernels.tiles import Doubles, Singles, diagonal

#: The numbers of its shapes that a patch may keep.
RANKS = (4, 8, 16)


class LowRank(NamedTuple):
    """A matrix X whose rows in patch p are about ``shapes[rows] @ loadings[:, 16 p : 16 p + 16]``.

    Attributes
    ----------
    shapes
        Shape (rows, 16). Orthonormal within each patch, the most important first.
    loadings, probed
        Tiles with 16 rows for each patch: of the modes, and of the probe.
    gram
        The upper tiles of Xᵀ X, and then the tiles of the products of X with the probe.
    """

    shapes: Singles
    loadings: Singles
    probed: Singles
    gram: Singles


@dataclass(frozen=True)
class FarField:
    """Nearly orthonormal modes Φ, orthogonal to the kernel of K.

    Attributes
    ----------
    values
        Φ on the nodes. The first shape of each patch is its constant.
    slopes
        The differences of Φ along the edges.
    probe
        Tiles of random vectors V on the nodes, such that ‖Vᵀ r‖² estimates rᵀ (K + σ)⁻¹ r.
    omitted
        The share of each tile's energy that lies beyond each rank but the last.
    """

    values: LowRank
    slopes: LowRank
    probe: Singles
    omitted: Doubles

    @property
    def tiles(self) -> int:
        """The number of modes over 16."""
        return len(self.values.loadings)

    @property
    def eigenvalues(self) -> Singles:
        """Each mode's Rayleigh quotient."""
        return self.slopes.gram[diagonal(self.tiles)]
