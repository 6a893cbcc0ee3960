"""A trained network as plain numbers, and how it is applied. This is model format 2."""

import base64
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from whl_dask.errors import ParameterError
from whl_dask.features.contract import FeatureSet, Scalars
from whl_dask.features.geometry.elastic import Floats
from whl_dask.features.geometry.neighbours import standardised
from whl_dask.features.variables import Columns
from whl_dask.learn.network import layers
from whl_dask.learn.network.inputs import COLUMNS, SETS, Graph, Singles, graph_of, known_means
from whl_dask.learn.network.recipe import VIEWS
from whl_dask.learn.predictor import Networks, Part, Scaling

NETWORK_FORMAT = 2

#: What the level reads besides the means of the network's columns.
FACTS = ("resolution", "r_value", "graph_solvent")

Count = Annotated[int, Field(ge=1, le=4096)]


class Estimate(NamedTuple):
    """For each residue: a z-score, how far its interval reaches down and up, and the label."""

    profile: Floats
    below: Floats
    above: Floats
    value: Floats


class Member(Part):
    """One network, and the regressions that turn its z-scores into the label's units.

    Attributes
    ----------
    weights
        The arrays of `layers.shapes`, one after the other, as little-endian float32 in base64.
    levels
        For each view, regressions for the signed square roots of a protein's mean label and of
        its standard deviation. The first is used whose `FACTS` are all known.
    """

    scaling: Scaling
    width: Count
    message_width: Count
    rounds: Count
    weights: str = Field(repr=False)
    levels: dict[str, Annotated[list[Networks], Field(min_length=1)]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        levels = [level for each in self.levels.values() for level in each]
        outputs = {len(each[-1].bias) for level in levels for each in level.members}
        if self.levels.keys() != VIEWS.keys() or outputs != {2}:
            raise ValueError("the levels are not those of the four views")
        read = {name for level in levels for name in level.scaling.columns} - set(FACTS)
        if unknown := {*read, *self.scaling.columns} - set(COLUMNS):
            raise ValueError(f"it reads {min(unknown)}, which this release does not make")
        if not all(np.isfinite(values).all() for values in self.arrays.values()):
            raise ValueError("a weight is not a number")
        return self

    @cached_property
    def arrays(self) -> dict[str, Singles]:
        """The weights by name."""
        columns = len(self.scaling.columns)
        shapes = layers.shapes(columns, self.width, self.message_width, self.rounds)
        ends = np.cumsum([np.prod(shape) for shape in shapes.values()])
        flat = np.frombuffer(base64.b64decode(self.weights, validate=True), "<f4")
        if len(flat) != ends[-1]:
            raise ValueError("the weights do not fit the layers")
        pieces = zip(shapes.items(), np.split(flat.astype(np.float32), ends[:-1]), strict=True)
        return {name: values.reshape(shape) for (name, shape), values in pieces}

    def estimate(self, graph: Graph, view: str, facts: Columns) -> Estimate:
        """This network's answer for one protein. Its interval is not calibrated."""
        outputs = layers.forward(self.arrays, scaled(graph, self.scaling)).astype(np.float64)
        profile, known = standardised(outputs[:, 0]), summary(graph, view, facts)
        for level in self.levels[view]:
            if all(np.isfinite(known[n]) for n in FACTS if n in level.scaling.columns):
                break
        mean, spread = level.apply({name: np.array([value]) for name, value in known.items()})[0]
        value = mean * abs(mean) + max(spread, 0) ** 2 * profile
        below, above = np.logaddexp(0, outputs[:, 2:].T)
        return Estimate(profile, below, above, value)


class InputSet(Part):
    """A feature set as it was when the model was trained."""

    revision: int
    parameters: Scalars


class Network(Part):
    """A model, and at once the content of its file.

    Attributes
    ----------
    label
        The variable that it learnt.
    lowest
        The lowest that it predicts, or None if some labels were negative.
    feature_sets
        What it reads, by name.
    training
        What it was trained on, and its cross-validated scores. For people to read.
    members
        The networks of the folds. A prediction is their mean.
    widening
        For each view, the factors that calibrate the interval's reach down and up.
    """

    format: Literal["whl-dask-model"]
    format_version: int
    package_version: str
    label: str
    lowest: float | None
    feature_sets: dict[str, InputSet]
    training: dict[str, Any]
    members: Annotated[list[Member], Field(min_length=1)]
    widening: dict[str, tuple[Annotated[float, Field(ge=0)], Annotated[float, Field(ge=0)]]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.widening.keys() != VIEWS.keys():
            raise ValueError("the intervals are not those of the four views")
        if list(self.feature_sets) != [features.name for features in SETS]:
            raise ValueError(f"it reads the feature sets {', '.join(self.feature_sets)}")
        return self

    def sets(self, context: str) -> list[FeatureSet]:
        """The feature sets that compute its inputs. Refuses a revision that it has not seen."""
        for features in SETS:
            if (revision := self.feature_sets[features.name].revision) != features.revision:
                raise ParameterError(
                    f"it was trained on revision {revision} of the feature set {features.name!r}, "
                    f"and this release computes revision {features.revision}"
                )
        given = {"context": context}
        return [each.using(**self.feature_sets[each.name].parameters | given) for each in SETS]

    def apply(self, protein: Columns, view: str) -> Estimate:
        """The prediction for one protein's variables and `FACTS`."""
        graph = graph_of(protein, view)
        each = [member.estimate(graph, view, protein) for member in self.members]
        profile, below, above, value = np.mean(each, axis=0)
        down, up = self.widening[view]
        return Estimate(
            standardised(profile), down * below, up * above, bounded(value, self.lowest)
        )


def bounded(values: Floats, lowest: float | None) -> Floats:
    """Values that are drawn towards their mean as far as it takes to keep them from `lowest` up."""
    if lowest is None:
        return values
    mean = max(float(values.mean()), 2 * lowest)
    centred = values - values.mean()
    reach = -float(centred.min())
    share = (mean - lowest) / reach if reach > mean - lowest else 1.0
    return np.asarray(np.maximum(mean + share * centred, lowest))


def lowest_for(label: str, labels: Floats) -> float | None:
    """`Network.lowest` for some training labels: half of what nearly all of them exceed."""
    if label != "b_factor" and labels.min() < 0:
        return None
    return max(float(np.quantile(labels, 0.01)), 0.0) / 2


def scaled(graph: Graph, scaling: Scaling) -> Graph:
    """A graph with only the columns that a network reads, as z-scores."""
    places = {name: place for place, name in enumerate(COLUMNS)}
    return graph._replace(
        nodes=scaling.scaled(graph.nodes[:, [places[n] for n in scaling.columns]])
    )


def summary(graph: Graph, view: str, facts: Columns) -> dict[str, float]:
    """What the level reads of a protein. The solvent belongs to the crystal."""
    known = dict(zip(COLUMNS, known_means(graph.nodes).tolist(), strict=True))
    known |= {name: float(facts[name][0]) for name in FACTS}
    return known if VIEWS[view][0] else known | {"graph_solvent": np.nan}


def packed(arrays: Mapping[str, NDArray[Any]]) -> str:
    """`Member.weights` for some arrays in the order of `layers.shapes`."""
    flat = np.concatenate([values.ravel() for values in arrays.values()])
    return base64.b64encode(flat.astype("<f4").tobytes()).decode()
