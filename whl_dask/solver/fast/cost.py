"""How large a far field to make, and what the two solvers cost.

Costs are in microseconds of the processor on which they were profiled. These constants only choose
between ways that all meet the tolerance, and counting rather than timing makes that reproducible.
"""

import numpy as np

from whl_dask.solver.fast.farfield import Layout
from whl_dask.solver.kernels.simd import LANES
from whl_dask.solver.kernels.tiles import tiles_for

_MAX_TILES, _MAX_WHOLE = 128, 64
_LOCAL = 5  # tiles of local combinations
_LARGE = 1500  # patches from which a zone is small enough to need only a few combinations


def choose_layout(patches: int, count: int, slowed: bool) -> Layout | None:
    """A far field for ``count`` eigenvalues, or None if its modes would be too rough or many.

    ``slowed`` says that the weights raise the mass more than the conductance, which brings the
    wanted eigenvalues down among the smoother modes.
    """
    fewest, local = max(tiles_for(round(1.45 * count)), 3), 0
    whole = tiles = min(
        max(tiles_for(round(1.05 * count + 5 * patches**0.43)), fewest), patches // 8
    )
    if patches >= _LARGE:
        whole, local = max(tiles_for(round(1.55 * count)), 3), _LOCAL
        wanted = np.interp(patches, (_LARGE, 4000, 20_000), (37, 52, 116)) * (count / 150) ** 0.3
        tiles = min(max(round(wanted), whole + 4 * local), _MAX_TILES)
    if not fewest <= whole <= _MAX_WHOLE:
        return None
    # The more patches there are for each mode, the smoother it is on one, and the fewer shapes do.
    spread = patches / (LANES * max(tiles, 12))
    needed = 1.6 if slowed and count <= 150 else 3.2
    return Layout(tiles, 4 if spread >= 8 else 8 if spread >= needed else LANES, whole, local)


def whole_cost(nodes: int, count: int) -> float:
    """One problem with every node as an unknown: the factor, the steps, reorthogonalisation."""
    steps = 4 + count / 6
    return 30 * count + nodes * (0.8 + 0.09 * steps + 0.0025 * steps**2)


def zone_cost(near_nodes: int, count: int, layout: Layout) -> float:
    """One problem on a zone."""
    tiles = layout.whole + layout.local
    border = near_nodes * (0.5 + 0.15 * tiles)
    return 0.7 * whole_cost(near_nodes, count) + border + 6000 + 40 * tiles**2 + tiles**3


def field_cost(nodes: int, layout: Layout) -> float:
    """Computing a far field."""
    return nodes * (5 + 0.6 * layout.tiles)
