"""Describe a store without reading its atoms."""

from typing import Any

from whl_dask.features.registry import ATTACHED
from whl_dask.store.format import catalog
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.format.records import FORMAT_VERSION, described_sets
from whl_dask.store.query.roster import read_contents


def summarise(store: StoreLike) -> dict[str, Any]:
    """The facts that ``whl-dask info`` prints, as JSON values.

    The keys are the same before the first version is published; ``version`` is then None.
    """
    location = Location.of(store)
    catalog.require_store(location)
    versions = [catalog.read_version(location, n) for n in catalog.version_numbers(location)]
    newest, proteins = read_contents(location, versions[-1]) if versions else (None, [])
    inputs = catalog.recorded_inputs(location)
    history = {"version", "created", "path", "proteins", "atoms", "repair"}
    history |= {"added", "changed", "removed"}
    return {
        "store": str(location),
        "format_version": newest.format_version if newest else FORMAT_VERSION,
        "version": newest.version if newest else None,
        "path": location.url(newest.path) if newest else None,
        "package_version": newest.package_version if newest else None,
        "proteins": len(proteins),
        "atoms": newest.atoms if newest else 0,
        "parameters": newest.parameters if newest else None,
        "tolerance": newest.tolerance if newest else None,
        "variables": newest.variables if newest else [],
        "feature_sets": described_sets(newest.feature_sets if newest else []),
        "missing_sets": {p.protein_id: list(p.lacking) for p in proteins if p.lacking},
        "b_factor_notes": {p.protein_id: p.b_factor_note for p in proteins if p.b_factor_note},
        "structure_notes": {p.protein_id: notes for p in proteins if (notes := p.structure_notes)},
        "table_notes": {p.protein_id: note for p in proteins if (note := p.note(ATTACHED))},
        "inputs": [source.model_dump() for source in inputs.sources] if inputs else [],
        "versions": [version.model_dump(mode="json", include=history) for version in versions],
    }
