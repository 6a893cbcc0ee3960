"""The format is a promise: `format-1` is a store as first released, and is never regenerated."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pydantic
import pytest
from packaging.version import Version as Release

from whl_dask.store import open_proteins, open_store
from whl_dask.store.format import parts
from whl_dask.store.format.location import Location
from whl_dask.store.format.records import RecordedInputs, Source
from whl_dask.store.query.results import ResultFolder
from whl_dask.store.query.summary import summarise
from whl_dask.store.schema import store_schema

FORMAT_1 = Path(__file__).with_name("format-1")
SCHEMA = json.loads((Path(__file__).parents[2] / "schemas/store.schema.json").read_text())


def documents(root):
    paths = root.rglob("*.json")
    return {path.relative_to(root).as_posix(): json.loads(path.read_bytes()) for path in paths}


def test_format_1_opens_whole():
    dataset = open_store(FORMAT_1).load()
    eigenvalues = [[0.1, 0.2], [100.1, 100.2], [101.1, 101.2]]
    assert {
        name: dataset[name].values.tolist() for name in set(dataset.variables) - {"b_factor"}
    } == {
        "eigenvalue": eigenvalues,
        "betti0": [1, 1, 1],
        "position": [[0, 1, 2], [1, 2, 3], [4, 5, 6]],
        "protein_id": ["蛋白 1", "b", "b"],
        "chain": ["A", "A", "A"],
        "residue_number": [-1, -1, 0],
        "insertion_code": ["", "", ""],
        "residue_name": ["ALA", "ALA", "ALA"],
        "mode": [1, 2],
        "xyz": ["x", "y", "z"],
    }
    np.testing.assert_array_equal(dataset.b_factor, [np.nan, 1, 1])
    assert dataset.attrs["parameters"]["modes"] == 2

    summary = summarise(FORMAT_1)
    assert summary["versions"][0]["added"] == ["蛋白 1", "b"]
    assert summary["inputs"] == [
        {"paths": ["/data"], "ids": None, "chains": None, "b_column": "auto", "tables": None}
    ]
    b, location = open_proteins(FORMAT_1).isel(protein=1), Location.of(FORMAT_1)
    assert (b.start, b.stop, b.source) == (1, 3, "/data/b.pdb")
    base = parts.read_part(location, f"atoms/{b.atoms_key.item()}", range(2)).columns
    assert base["b_factor"].tolist() == [1, 1]
    stored = parts.read_part(location, f"spectra/{b.spectra_key.item()}", range(2)).columns
    assert stored["eigenvalue"].tolist() == eigenvalues[1:]


@pytest.mark.skipif(
    Release(pydantic.VERSION) < Release("2.12"), reason="it words schemas otherwise"
)
def test_the_schema_file_is_what_the_code_generates():
    assert store_schema() == SCHEMA, "python -m whl_dask.store.schema > schemas/store.schema.json"


def test_stores_validate_and_a_wrong_type_does_not(store, root):
    version = store.publish(("a", 1, 2))
    with store.writer() as writer:
        sources = [Source(paths=["/data"], ids=["a"])]
        writer.record(
            RecordedInputs(parameters={}, feature_sets=store.records, sources=sources, folders=[])
        )
    jsonschema.validate(documents(FORMAT_1), SCHEMA)
    new = documents(root)
    jsonschema.validate(new, SCHEMA)
    members = new[f"{version.path}/zarr.json"]["consolidated_metadata"]["metadata"]
    members["position"]["data_type"] = "float32"
    with pytest.raises(jsonschema.ValidationError, match="float64"):
        jsonschema.validate(new, SCHEMA)


def test_the_schema_describes_kept_results(store, root):
    folder = ResultFolder(store.location, store.publish(("a", 1, 2)), "0123abcd")
    folder.write_summary({"folds": 2}, {}, {"pcc": None})
    name = f"{folder.path}/result.json"
    found = {key: documents(root)[key] for key in ("store.json", name)}
    validator = jsonschema.Draft202012Validator(SCHEMA)
    assert validator.is_valid(found)
    del found[name]["scores"]
    assert not validator.is_valid(found)
