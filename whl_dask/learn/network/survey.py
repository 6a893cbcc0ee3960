"""The first pass over the training proteins: the scale of each column, and the levels."""

from collections.abc import Iterable, Sequence

import numpy as np
from sklearn.linear_model import RidgeCV

from whl_dask.errors import ParameterError
from whl_dask.features.geometry.elastic import Floats
from whl_dask.features.variables import Columns
from whl_dask.learn.network import layers
from whl_dask.learn.network.examples import Example, varies
from whl_dask.learn.network.inputs import COLUMNS, graph_of, known_means
from whl_dask.learn.network.model import FACTS, Member, packed, summary
from whl_dask.learn.network.recipe import VIEWS, Recipe
from whl_dask.learn.predictor import Layer, Networks, Scaling

#: The facts of each regression for the level, from the best informed to the one that needs none.
_CHOICES = (FACTS, FACTS[:2], FACTS[::2], FACTS[:1], FACTS[2:], ())
#: The facts count so much more than one of the many means, and so are hardly penalised.
_EMPHASIS = 4


def untrained_member(
    proteins: Iterable[tuple[Example, Columns]], recipe: Recipe, random: np.random.Generator
) -> Member:
    """A member with its scaling and its levels, and random weights."""
    summaries: dict[str, list[list[float]]] = {view: [] for view in VIEWS}
    squares, targets, weights = [], [], []
    for example, protein in proteins:
        if varies(protein):
            for view in VIEWS:
                graph = graph_of(protein, view, recipe.without)
                summaries[view].append(list(summary(graph, view, protein).values()))
                if view == "crystal":
                    squares.append(known_means(np.square(graph.nodes, dtype=np.float64)))
            targets.append([np.nanmean(protein["label"]), np.nanstd(protein["label"])])
            weights.append(np.sqrt(len(example.rows) / example.relatives))
    if not targets:
        raise ParameterError("a fold has no protein to learn from: none has labels that vary")

    centre = known_means(np.array(summaries["crystal"]))[: len(COLUMNS)]
    scale = np.sqrt(np.maximum(known_means(np.array(squares)) - centre**2, 0))
    # A column that never varied has untrained weights, which a later file must not wake.
    used = np.flatnonzero(scale > 1e-3)
    scaling = Scaling(
        columns=[COLUMNS[place] for place in used],
        centre=centre[used].tolist(),
        scale=(scale[used] + 0.01).tolist(),
    )
    roots = np.sign(targets) * np.sqrt(np.abs(targets))
    shapes = layers.shapes(len(used), recipe.width, recipe.message_width, recipe.rounds)
    return Member(
        scaling=scaling,
        width=recipe.width,
        message_width=recipe.message_width,
        rounds=recipe.rounds,
        weights=packed({name: _initial(name, shape, random) for name, shape in shapes.items()}),
        levels={
            v: _levels(np.array(rows), roots, np.array(weights)) for v, rows in summaries.items()
        },
    )


def _initial(name: str, shape: Sequence[int], random: np.random.Generator) -> Floats:
    """The edges start at zero, so that an entry that never varies keeps no weight."""
    if name.startswith("edge") or name.endswith("bias"):
        return np.zeros(shape)
    return np.asarray(random.uniform(-1, 1, shape) / np.sqrt(shape[0]))


def _levels(table: Floats, roots: Floats, weights: Floats) -> list[Networks]:
    """A ridge regression for each choice of facts that enough proteins have."""
    names, levels = np.array([*COLUMNS, *FACTS]), []
    is_mean = np.array([name in COLUMNS and "_z." not in name for name in names])
    for facts in _CHOICES:
        is_fact = np.isin(names, facts)
        rows = np.isfinite(table[:, is_fact]).all(axis=1)
        if facts and rows.sum() < max(8, len(table) / 4):
            continue
        centre = known_means(table[rows])
        used = (is_fact | is_mean) & np.isfinite(centre)
        known = table[rows][:, used]
        scale = np.sqrt(known_means((known - centre[used]) ** 2)) + 1e-3
        scaling = Scaling(
            columns=names[used].tolist(), centre=centre[used].tolist(), scale=scale.tolist()
        )
        emphasis = np.where(is_fact, _EMPHASIS, 1)[used]
        slopes, bias = np.zeros((used.sum(), 2)), roots[0]
        if rows.sum() > 1:
            ridge = RidgeCV(alphas=np.logspace(0, 4, 13), alpha_per_target=True)
            share = weights[rows] / weights[rows].mean()
            ridge.fit(scaling.scaled(known) * emphasis, roots[rows], sample_weight=share)
            slopes, bias = (ridge.coef_ * emphasis).T, ridge.intercept_
        layer = Layer(weights=slopes.astype(np.float32).tolist(), bias=bias.tolist())
        levels.append(Networks(scaling=scaling, members=[[layer]]))
    return levels
