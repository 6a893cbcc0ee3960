"""The JSON Schema of a store. ``python -m whl_dask.store.schema`` prints it."""

import json
from collections.abc import Mapping
from typing import Any

from pydantic.json_schema import models_json_schema

from whl_dask.features.variables import Variable
from whl_dask.store.format.arrays import array_metadata
from whl_dask.store.format.records import (
    FORMAT_VERSION,
    Lease,
    Marker,
    Pending,
    Provenance,
    RecordedInputs,
    Roster,
    Stamps,
    Version,
)
from whl_dask.store.format.variables import BASE, PROTEIN_VARIABLES
from whl_dask.store.query.results import ResultRecord

#: The variables of the table of proteins that every version of every format has.
_REQUIRED = ("protein_id", "start", "stop", "source", "content_hash", "atoms_key", "spectra_key")


def store_schema() -> dict[str, Any]:
    """The schema of an object that maps the path of each JSON file in a store to its content."""
    records = (Marker, RecordedInputs, Version, Provenance, Roster, Pending, Stamps, Lease)
    _, shared = models_json_schema([(record, "validation") for record in (*records, ResultRecord)])
    members = {
        "description": "The variables of feature sets are declared in the version's record.",
        "type": "object",
        "properties": _arrays(BASE, "atom", "")
        | _arrays(PROTEIN_VARIABLES, "protein", "proteins/"),
        "required": [*BASE, *(f"proteins/{name}" for name in _REQUIRED)],
    }
    group = _object(
        zarr_format={"const": 3},
        node_type={"const": "group"},
        attributes=_reference("Provenance"),
        consolidated_metadata=_object(metadata=members),
    )
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": f"whl-dask store, format {FORMAT_VERSION}",
        "description": "The JSON files of a store, keyed by their paths within it.",
        "type": "object",
        "required": ["store.json"],
        "properties": {
            "store.json": _reference("Marker"),
            "inputs.json": _reference("RecordedInputs"),
            "pending.json": _reference("Pending"),
            "stamps.json.gz": _reference("Stamps"),
        },
        "patternProperties": {
            r"^log/[0-9]+(\.removed)?\.json$": _reference("Version"),
            r"^copies/[0-9]{6,}\.json\.gz$": _reference("Version"),
            r"^copies/inputs\.json\.gz$": _reference("RecordedInputs"),
            r"^leases/[0-9a-f]+\.json$": _reference("Lease"),
            r"^results/[^/]+/[0-9a-f]+/result\.json$": _reference("ResultRecord"),
            r"^versions/[^/]+\.proteins\.json\.gz$": _reference("Roster"),
            r"^versions/[^/]+/zarr\.json$": _reference("Group"),
        },
        "$defs": shared["$defs"] | {"Group": group},
    }


def _arrays(variables: Mapping[str, Variable], dimension: str, prefix: str) -> dict[str, Any]:
    return {
        prefix + name: {"description": variable.description}
        | _object(
            data_type={"const": variable.dtype},
            dimension_names={"const": array_metadata(variable, dimension, 1, 1)["dimension_names"]},
            attributes=_object(description={"type": "string"}, units={"const": variable.units}),
        )
        for name, variable in variables.items()
    }


def _object(**properties: Any) -> dict[str, Any]:
    return {"type": "object", "properties": properties, "required": list(properties)}


def _reference(name: str) -> dict[str, str]:
    return {"$ref": f"#/$defs/{name}"}


if __name__ == "__main__":
    print(json.dumps(store_schema(), indent=2))
