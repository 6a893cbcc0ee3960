"""Make a version's record again from its own files, for a version that has no copy of it."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from whl_dask.errors import StoreError
from whl_dask.features.registry import BUILT_IN, built_in
from whl_dask.store.format import arrays, catalog, chunks
from whl_dask.store.format.location import LOST, Location
from whl_dask.store.format.proteins import changes
from whl_dask.store.format.records import Provenance, SetRecord, Version, described_sets
from whl_dask.store.format.variables import Contents
from whl_dask.store.query.roster import read_contents

_UNUSABLE = (*LOST, StoreError, KeyError, TypeError, ValueError)


def reconstruct(location: Location, number: int) -> Version | None:
    """The record, or None unless exactly one whole group has that number and fits its sets."""
    found = []
    for name in location.names("versions"):
        if name.startswith(f"{number:06d}-") and name.endswith(".sha256"):
            with suppress(*_UNUSABLE):
                found.append(_record_of(location, f"versions/{name.removesuffix('.sha256')}"))
    return found[0] if len(found) == 1 else None


def _record_of(location: Location, path: str) -> Version:
    listing = location.read(chunks.listing_name(path))
    metadata = location.read(f"{path}/{arrays.METADATA}")
    if f"{chunks.checksum(metadata)}  {arrays.METADATA}\n".encode() not in listing:
        raise ValueError("the group's metadata are altered")
    group = json.loads(metadata)
    members = group["consolidated_metadata"]["metadata"]
    table = {n: m for n, m in members.items() if m.get("dimension_names", [""])[0] == "atom"}
    draft = Version(
        **Provenance.model_validate(group["attributes"]).model_dump(),
        path=path,
        checksums=chunks.checksum(listing),
        proteins=members["proteins/start"]["shape"][0],
        atoms=table["b_factor"]["shape"][0],
        chunk_rows=table["b_factor"]["chunk_grid"]["configuration"]["chunk_shape"][0],
        variables=list(table),
        added=[],
        changed=[],
        removed=[],
        repair=False,
    )
    described = json.loads(group["attributes"].get("feature_sets", "{}"))
    sets = [_declared(location, name, facts, table) for name, facts in described.items()]
    draft = draft.model_copy(update={"feature_sets": sets})
    whole, proteins = read_contents(location, catalog.understood(location, draft))
    if Contents(whole.feature_sets).variables.keys() != table.keys():
        raise ValueError("the sets do not give the group's variables")
    with suppress(*_UNUSABLE):  # The version before may have been removed.
        number = draft.version - 1
        before = (
            read_contents(location, catalog.read_version(location, number))[1] if number else []
        )
        lists = zip(("added", "changed", "removed"), changes(before, proteins), strict=True)
        return draft.model_copy(update=dict(lists))
    return draft


def _declared(
    location: Location, name: str, facts: Mapping[str, Any], table: Mapping[str, Any]
) -> SetRecord:
    """The declaration that a group's description of a set stands for, with its stored shapes."""
    for record in _candidates(location, name, facts):
        if described_sets([record]) == {name: facts}:
            shapes = {n: tuple(table[record.prefix + n]["shape"][1:]) for n in record.variables}
            variables = {
                own: replace(variable, shape=shapes[own]) if variable.shape is None else variable
                for own, variable in record.variables.items()
            }
            return record.model_copy(update={"variables": variables})
    raise ValueError(f"nothing declares the set {name}")


def _candidates(location: Location, name: str, facts: Mapping[str, Any]) -> Iterator[SetRecord]:
    for number in reversed(catalog.version_numbers(location)):
        with suppress(*_UNUSABLE):
            yield from catalog.read_version(location, number).feature_sets
    with suppress(*_UNUSABLE):
        recorded = catalog.recorded_inputs(location)
        yield from (recorded and recorded.feature_sets) or ()
    if facts["source"] in BUILT_IN:
        features = built_in(facts["source"]).named(name)
        features = replace(features, revision=facts["revision"], parameters=facts["parameters"])
        own = (each.removeprefix(features.prefix) for each in facts["variables"])
        yield SetRecord.of(features, set(own) - features.variables.keys())
