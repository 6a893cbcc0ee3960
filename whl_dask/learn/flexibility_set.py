"""The feature set ``flexibility``: what `predict` gives with the shipped model."""

from typing import Any

from whl_dask.errors import ParameterError
from whl_dask.features.contract import FeatureSet, Values
from whl_dask.features.variables import Variable
from whl_dask.structure.model import CONTEXTS, Structure

_MEANINGS = {
    "flexibility": ("Predicted B-factor as a z-score within the protein", "1"),
    "predicted_b_factor": ("Predicted B-factor", "angstrom^2"),
    "flexibility_alone": ("The flexibility with no other copies around the molecule", "1"),
    "flexibility_low": ("The lower end of an 80% interval for the observed z-score", "1"),
    "flexibility_high": ("The upper end of an 80% interval for the observed z-score", "1"),
}


def _compute(structure: Structure, context: str) -> Values:
    from whl_dask.learn.model_file import shipped_network
    from whl_dask.learn.network.inputs import header_facts
    from whl_dask.learn.network.prediction import computed_inputs, predicted_columns

    model, chosen = shipped_network(), structure.default_context if context == "auto" else context
    inputs = computed_inputs(model, structure, chosen) | header_facts(structure)
    return Values(predicted_columns(model, inputs, chosen))


def _check(parameters: dict[str, Any]) -> dict[str, Any]:
    if (context := parameters["context"]) not in ("auto", *CONTEXTS):
        raise ParameterError(f"context must be auto, alone, assembly or crystal, not {context!r}")
    return parameters


FLEXIBILITY = FeatureSet(
    name="flexibility",
    # Increment with every new shipped model, so that a refresh predicts again.
    revision=1,
    description="The shipped model's prediction, in the crystal where the file has one",
    variables={
        name: Variable(*each, shape=(), dtype="float32") for name, each in _MEANINGS.items()
    },
    parameters={"context": "auto"},
    check=_check,
    reads=("positions", "labels", "atoms", "crystal", "header"),
    compute=_compute,
)
