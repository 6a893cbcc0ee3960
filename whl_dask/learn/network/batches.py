"""The batches of one epoch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from whl_dask.features.geometry.elastic import Floats
from whl_dask.features.geometry.neighbours import standardised
from whl_dask.learn.network.examples import Example, blocks, read, varies
from whl_dask.learn.network.inputs import Graph, graph_of, joined
from whl_dask.learn.network.model import scaled
from whl_dask.learn.network.recipe import VIEWS, Recipe
from whl_dask.learn.predictor import Scaling
from whl_dask.store.query.selection import Table

#: So many blocks, from anywhere in the store, are in memory and shuffled together.
_WINDOW = 6
#: A small store is shown several times in an epoch, or the optimiser would hardly move.
_FEWEST_STEPS = 12


@dataclass(frozen=True, eq=False)
class Batch:
    """Some proteins, each in one view.

    Attributes
    ----------
    targets : ndarray, shape (n, 2)
        The z-scores of the label, and of a logarithm that stresses the rigid parts. NaN if unknown.
    weights : ndarray, shape (proteins,)
    done
        The share of the epoch that is over after it.
    """

    graph: Graph
    targets: Floats
    weights: Floats
    done: float


def batches(
    table: Table,
    label: str,
    examples: Sequence[Example],
    scaling: Scaling,
    recipe: Recipe,
    random: np.random.Generator,
) -> Iterator[Batch]:
    """Draw how often each protein is shown in each view, and show them in random order."""
    sizes = np.array([len(each.rows) for each in examples])
    thinning = np.minimum(1, recipe.large / sizes)
    shares = thinning * np.array([each.relatives for each in examples]) ** -recipe.cluster_power
    rates = np.outer(shares, recipe.views)
    rates *= max(1, _FEWEST_STEPS * recipe.batch / (sizes @ rates).sum())
    counts = (rates + random.random(rates.shape)).astype(int)
    drawn = dict(zip(examples, counts, strict=True))
    weights = dict(zip(examples, thinning**-0.5, strict=True))
    total, shown = int((sizes @ counts).sum()), 0

    pieces = blocks([each for each in examples if drawn[each].any()])
    order = random.permutation(len(pieces))
    for window in np.array_split(order, max(1, -(-len(order) // _WINDOW))):
        draws = [
            (example, protein, view)
            for place in window
            for example, protein in read(table, label, pieces[place])
            if varies(protein)
            for view, count in zip(VIEWS, drawn[example], strict=True)
            for _ in range(count)
        ]
        graphs, targets, own_weights = [], [], []
        for number, place in enumerate(random.permutation(len(draws)), 1):
            example, protein, view = draws[place]
            graphs.append(graph_of(protein, view, recipe.without))
            targets.append(_targets(protein["label"]))
            own_weights.append(weights[example])
            shown += len(example.rows)
            if sum(map(len, targets)) >= recipe.batch or number == len(draws):
                graph = scaled(joined(graphs), scaling)
                yield Batch(graph, np.concatenate(targets), np.array(own_weights), shown / total)
                graphs, targets, own_weights = [], [], []


def _targets(labels: Floats) -> Floats:
    scores = standardised(labels)
    return np.column_stack([scores, standardised(np.log(scores - np.nanmin(scores) + 1.5))])
