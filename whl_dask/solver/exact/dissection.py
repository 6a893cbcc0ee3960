"""A nested dissection by level sets, for the platforms that METIS has no wheel for.

This is George and Liu's method: the nodes at one distance from a start separate the nearer ones
from the farther ones. Several starts are tried, and the best level of any of them is taken.
"""

import numpy as np

from whl_dask.solver.kernels.simd import kernel
from whl_dask.solver.kernels.tiles import Indices

_LEAF = 8  # so few nodes are left in the order that they have
_STARTS = 10


@kernel
def dissect(starts: Indices, neighbours: Indices) -> Indices:
    """Each node's place in the order of elimination, for a graph in compressed sparse rows."""
    size = len(starts) - 1
    # A piece is a stretch of `order`. Its nodes have the stretch's first place as their `piece`.
    order, piece = np.arange(size, dtype=np.int32), np.zeros(size, np.int32)
    level, reached = np.full(size, -1, np.int32), np.empty(size, np.int32)
    side = np.empty(size, np.int32)
    waiting = [(0, size)]
    while waiting:
        low, high = waiting.pop()
        if high - low <= _LEAF:
            continue
        nodes = order[low:high].copy()
        best, start = np.inf, nodes[0]
        for attempt in range(_STARTS):
            count = _spread(starts, neighbours, piece, nodes, start, level, reached)
            if count < len(nodes):  # It falls apart with no separator.
                for node in nodes:
                    side[node] = level[node] < 0
                break
            cost, cut = _best_level(level, reached[:count])
            if cost < best or not attempt:
                best = cost
                for node in nodes:
                    side[node] = level[node] > cut
                    for entry in range(starts[node], starts[node + 1] if level[node] == cut else 0):
                        other = neighbours[entry]
                        if piece[other] == low and level[other] > cut:
                            side[node] = 2
            # The farthest node, and by turns one that lies across from that direction.
            start = reached[count - 1 if attempt % 3 < 2 else count // 2]
        place = low
        for wanted in range(3):
            first = place
            for node in nodes:
                if side[node] == wanted:
                    order[place], piece[node] = node, first if wanted < 2 else -1
                    place += 1
            if wanted < 2:
                waiting.append((first, place))
    places = np.empty(size, np.int32)
    for place in range(size):
        places[order[place]] = place
    return places


@kernel
def _spread(
    starts: Indices,
    neighbours: Indices,
    piece: Indices,
    nodes: Indices,
    start: int,
    level: Indices,
    reached: Indices,
) -> int:
    """Search a piece breadth first. Fills in `level` and `reached`, and counts those nodes."""
    for node in nodes:
        level[node] = -1
    level[start], reached[0] = 0, start
    done, count = 0, 1
    while done < count:
        node = reached[done]
        done += 1
        for entry in range(starts[node], starts[node + 1]):
            other = neighbours[entry]
            if piece[other] == piece[start] and level[other] < 0:
                level[other], reached[count] = level[node] + 1, other
                count += 1
    return count


@kernel
def _best_level(level: Indices, reached: Indices) -> tuple[float, int]:
    """The level that has the fewest nodes for the pairs that it separates, and that ratio."""
    best, cut, first = np.inf, 0, 0
    for place in range(1, len(reached)):
        if level[reached[place]] > level[reached[first]]:
            cost = (place - first) / (first * float(len(reached) - place))
            if cost < best:
                best, cut = cost, level[reached[first]]
            first = place
    return best, cut
