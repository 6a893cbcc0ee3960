"""A trained predictor of flexibility: plain numbers, and how they are applied.

The *profile* says which residues of a protein move more, as the mean of a few small neural
networks. The *level* is the mean and spread of the protein's B-factors, by ridge regression.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from whl_dask.errors import ParameterError
from whl_dask.features.geometry.elastic import Floats
from whl_dask.features.geometry.neighbours import standardised
from whl_dask.features.model_inputs import SPECTRA
from whl_dask.features.variables import Columns
from whl_dask.features.whl.parameters import METHOD_REVISION, Parameters

#: Increment only for a change that an older release would misread.
MODEL_FORMAT = 1

_LIMIT = 5.0  # standard deviations; an input beyond all that was seen counts as no more


class Part(BaseModel):
    """A part of a model's file."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Scaling(Part):
    """Named columns, and the mean and standard deviation of each in training."""

    columns: Annotated[list[str], Field(min_length=1)]
    centre: list[float]
    scale: list[Annotated[float, Field(gt=0)]]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.columns) == len(self.centre) == len(self.scale):
            raise ValueError("the lengths of columns, centre and scale differ")
        return self

    def apply(self, inputs: Columns) -> NDArray[np.float32]:
        """A table of z-scores, shape (n, columns). What is unknown stands at the mean."""
        return self.scaled(np.column_stack([inputs[name] for name in self.columns]))

    def scaled(self, columns: NDArray[Any]) -> NDArray[np.float32]:
        """The same for the columns side by side."""
        table = columns.astype(np.float32)
        table -= np.array(self.centre, np.float32)
        table /= np.array(self.scale, np.float32)
        return np.nan_to_num(table, copy=False).clip(-_LIMIT, _LIMIT, out=table)


class Layer(Part):
    """x ↦ x · weights + bias."""

    weights: list[list[float]]
    bias: list[float]


class Networks(Part):
    """Perceptrons on the same columns, with a rectifier between their layers."""

    scaling: Scaling
    members: Annotated[list[Annotated[list[Layer], Field(min_length=1)]], Field(min_length=1)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for layers in self.members:
            width = len(self.scaling.columns)
            for layer in layers:
                if np.shape(layer.weights) != (width, len(layer.bias)):
                    raise ValueError("the layers do not fit together")
                width = len(layer.bias)
        return self

    def apply(self, inputs: Columns) -> Floats:
        """The members' mean output, shape (n, outputs)."""
        table, outputs = self.scaling.apply(inputs).astype(np.float64), []
        for layers in self.members:
            values = table
            for depth, layer in enumerate(layers):
                active = np.maximum(values, 0) if depth else values
                values = active @ np.array(layer.weights) + layer.bias
            outputs.append(values)
        return np.asarray(np.mean(outputs, axis=0))


class Predictor(Part):
    """A model, and at once the content of its file.

    Attributes
    ----------
    parameters, method_revision
        Those of the store that it was trained on.
    training
        What it was trained on, and what was chosen there. For people to read.
    profile
        Gives one number per residue.
    levels
        Each gives the square roots of a protein's mean B and of its standard deviation, from the
        means of columns. The first is used whose columns are all known.
    """

    format: Literal["whl-dask-model"]
    format_version: int
    package_version: str
    parameters: dict[str, int | float | str]
    method_revision: int
    training: dict[str, Any]
    profile: Networks
    levels: Annotated[list[Networks], Field(min_length=1)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for networks, outputs in ((self.profile, 1), *((level, 2) for level in self.levels)):
            if any(len(layers[-1].bias) != outputs for layers in networks.members):
                raise ValueError("a network has the wrong number of outputs")
        return self

    @property
    def needs_spectra(self) -> bool:
        """Whether training found the spectra worth reading."""
        return any(name.startswith(SPECTRA) for name in self.profile.scaling.columns)

    def require_parameters(self, attributes: Mapping[str, Any]) -> None:
        """Refuse features from a store with these attributes, unless it is like the model's own.

        The solver may differ, since all agree within their tolerances. A model that reads no
        spectra takes any store.
        """
        if not self.needs_spectra:
            return
        ours = asdict(Parameters()) | self.parameters | {"method_revision": self.method_revision}
        theirs = asdict(Parameters()) | dict(attributes["parameters"])
        theirs["method_revision"] = attributes.get("method_revision", METHOD_REVISION)
        names = (name for name in ours if name != "solver" and theirs.get(name) != ours[name])
        if differences := [f"{name} {ours[name]}, not {theirs.get(name)}" for name in names]:
            raise ParameterError(
                f"the model was trained on features made with {'; '.join(differences)}"
            )

    def apply(self, inputs: Columns) -> tuple[Floats, Floats]:
        """One protein's flexibility as z-scores, and its B-factors in Å²."""
        parts = (self.profile, *self.levels)
        if unknown := {name for part in parts for name in part.scaling.columns} - inputs.keys():
            raise ParameterError(
                f"the model reads {min(unknown)}, which this release does not make; it was "
                f"written by whl-dask {self.package_version}"
            )
        profile = self.profile.apply(inputs)[:, 0]
        for level in self.levels:
            means = column_means(inputs, level.scaling.columns)
            if np.isfinite(list(means.values())).all():
                break
        mean, spread = np.maximum(level.apply(means)[0], 0.1) ** 2
        return standardised(profile), mean + spread * (profile - profile.mean())


def column_means(inputs: Columns, names: Sequence[str]) -> dict[str, Floats]:
    """The mean of each column's known values, shape (1,), or NaN if it has none."""
    known = {name: inputs[name][np.isfinite(inputs[name])] for name in names}
    return {name: np.array([v.mean() if len(v) else np.nan]) for name, v in known.items()}
