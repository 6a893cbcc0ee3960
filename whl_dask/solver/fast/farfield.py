"""A graph's lowest unweighted modes Φ, held patch by patch at low rank."""

from dataclasses import dataclass
from typing import NamedTuple

from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import Doubles, Singles

#: The numbers of its shapes that a patch may keep.
RANKS = (4, 8, 16)


class Layout(NamedTuple):
    """The size of a far field.

    Attributes
    ----------
    tiles, rank
        The number of modes over 16, and the number of shapes that each patch keeps.
    whole, local
        A problem takes the first ``whole`` tiles as they are. Of the others it takes only
        ``local`` tiles of combinations: those that matter around its zone.
    """

    tiles: int
    rank: int
    whole: int
    local: int = 0


class LowRank(NamedTuple):
    """A matrix X whose rows in each patch are combinations of the patch's first few shapes.

    Attributes
    ----------
    shapes
        Shape (rows, 16). Orthonormal within each patch, the most important first.
    loadings, probed
        The amounts of the shapes, patch after patch, as tiles: in the modes, and in the probe.
    products
        The products of X with the probe, as tiles.
    """

    shapes: Singles
    loadings: Singles
    probed: Singles
    products: Singles


@dataclass(frozen=True)
class FarField:
    """Modes Φ with Φᵀ Φ = I and Φᵀ K Φ = diag(eigenvalues), orthogonal to the kernel of K.

    Attributes
    ----------
    values
        Φ on the nodes. The first shape of each patch is its constant.
    slopes
        The differences of Φ along the edges.
    probe
        Tiles of random vectors V on the nodes, such that ‖Vᵀ r‖² estimates rᵀ (K + σ)⁻¹ r.
    omitted
        The share of each tile's energy that lies beyond each rank below the layout's.
    """

    layout: Layout
    eigenvalues: Doubles
    values: LowRank
    slopes: LowRank
    probe: Singles
    omitted: Doubles

    @property
    def ceiling(self) -> float:
        """The highest eigenvalue of the modes that every problem takes whole."""
        return float(self.eigenvalues[self.layout.whole * LANES - 1])
