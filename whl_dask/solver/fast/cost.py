"""What the two solvers cost, in microseconds of the processor on which they were profiled.

The constants only choose between two methods that both meet the tolerance, and counting rather
than timing makes that choice reproducible.
"""


def whole_cost(nodes: int, count: int) -> float:
    """One problem with every node as an unknown: the factor, the steps, reorthogonalisation."""
    steps = 4 + count / 6
    return 30 * count + nodes * (0.8 + 0.09 * steps + 0.0025 * steps**2)


def zone_cost(near_nodes: int, count: int, tiles: int) -> float:
    """One problem on a zone, with 16 · tiles far modes."""
    border = near_nodes * (0.5 + 0.15 * tiles)
    return 0.7 * whole_cost(near_nodes, count) + border + 6000 + 40 * tiles**2 + tiles**3


def field_cost(nodes: int, tiles: int) -> float:
    """Computing and compressing 16 · tiles far modes."""
    return nodes * (5 + 0.6 * tiles)
