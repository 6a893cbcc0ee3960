"""The feature set ``fields``."""

from dataclasses import asdict, replace
from typing import Any

from whl_dask.errors import InputError, ParameterError
from whl_dask.features.contract import FeatureSet, Values
from whl_dask.features.fields.parameters import TIMES, FieldParameters
from whl_dask.features.variables import Variable
from whl_dask.structure.model import Structure

_ESCAPE = "Mean time that a diffusing particle needs to leave the molecule"
_HEAT = "Chance that a diffusing particle is still in the molecule at the times t1 to t4"
_ALPHA, _SIDE = "from the Cα atom", "from the side chain's atoms, or from the Cα if there are none"

#: The variables of one context.
VARIABLES = {
    "escape_time": Variable(f"{_ESCAPE}, {_ALPHA}", "angstrom^2", shape=()),
    "escape_time_side_chain": Variable(f"{_ESCAPE}, {_SIDE}", "angstrom^2", shape=()),
    "heat_content": Variable(f"{_HEAT}, {_ALPHA}", "1", labels=TIMES, dimension="time"),
    "heat_content_side_chain": Variable(f"{_HEAT}, {_SIDE}", "1", labels=TIMES, dimension="time"),
    "density_backbone": Variable("Mean of the density ρ at the backbone's atoms", "1", shape=()),
}

#: What the names of the stored variables end with, and what that means.
_ENDINGS = {
    "": "in the crystal or the assembly, as the parameter context says; NaN if there is none",
    "_alone": "with no other copies around it",
}


def _compute(structure: Structure, context: str, **constants: float) -> Values:
    from whl_dask.features.fields.residues import residue_fields

    parameters = FieldParameters(**constants)
    alone, notes = residue_fields(structure, "alone", VARIABLES, parameters)
    try:
        columns = residue_fields(structure, context, VARIABLES, parameters)[0]
    except InputError as error:
        columns = {name: each.filled(len(structure.positions)) for name, each in VARIABLES.items()}
        notes.append(f"The fields in the {context} are NaN, because {_cause(context, error)}.")
    columns |= {f"{name}_alone": alone[name] for name in VARIABLES}
    return Values(columns, note="\n".join(notes))


def _cause(context: str, error: InputError) -> str:
    if context == "crystal":  # The reader has its own note on why a cell is not a crystal's.
        return "the file gives no crystal"
    return str(error).partition(": ")[2].removeprefix("there is no assembly, because ")


def check_surroundings(context: object) -> None:
    """Refuse a context that a set with variables for `alone` and one other cannot take."""
    if context not in ("crystal", "assembly"):
        raise ParameterError(
            f"context must be crystal or assembly, not {context!r}; the set always has the "
            "context alone too"
        )


def _check(parameters: dict[str, Any]) -> dict[str, Any]:
    constants = dict(parameters)
    check_surroundings(context := constants.pop("context"))
    return {"context": context} | asdict(FieldParameters(**constants))


FIELDS = FeatureSet(
    name="fields",
    revision=1,
    description="Escape time and heat content of diffusion through all atoms of the crystal",
    variables={
        name + ending: replace(each, description=f"{each.description}, {meaning}", dtype="float32")
        for ending, meaning in _ENDINGS.items()
        for name, each in VARIABLES.items()
    },
    parameters={"context": "crystal"} | asdict(FieldParameters()),
    check=_check,
    reads=("positions", "atoms", "crystal"),
    compute=_compute,
)
