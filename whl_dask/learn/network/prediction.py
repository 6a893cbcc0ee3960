"""From a structure or its stored rows to the columns of a prediction."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from whl_dask.features.aspects import without_copies
from whl_dask.features.computing import compute_whole
from whl_dask.features.graph import definition as stored
from whl_dask.features.variables import Columns
from whl_dask.learn.network.inputs import (
    VARIABLES,
    is_all_atom,
    is_whole_crystal,
    is_whole_protein,
    link,
    view_of,
)
from whl_dask.learn.network.model import Network, bounded
from whl_dask.structure.model import Structure

#: As much as one pair of atoms that are 4 Å apart counts among the contacts.
_TOUCH = 0.36
_TOUCH_OF_TRACES = 7.0  # Å between Cα atoms


def computed_inputs(model: Network, structure: Structure, context: str) -> dict[str, NDArray[Any]]:
    """What a store would hold for the model. Raises InputError if there is no such context."""
    if context == "alone":
        structure, context = without_copies(structure), "crystal"
    else:
        # The sets would fill in NaN for a context that cannot be built. This says why it cannot.
        structure.atoms_in(context, reach=0)
    fields, graph = model.sets(context)
    columns = dict(compute_whole(graph, structure).columns)
    if is_all_atom(columns):
        return columns | dict(compute_whole(fields, structure).columns)
    # A trace is not shown its fields, so they need not be solved for.
    count = len(structure.positions)
    return columns | {n: np.zeros((count, *v.row_shape)) for n, v in fields.variables.items()}


def stored_context(model: Network, rows: Columns, held: Mapping[str, Any]) -> str | None:
    """The context of a protein's stored inputs, or None if the model cannot read them.

    `held` describes the store's feature sets, as its attribute ``feature_sets`` does.
    """
    if not all(name in rows for name in VARIABLES) or not model.feature_sets.keys() <= held.keys():
        return None
    context = str(held[stored.GRAPH.name]["parameters"].get("context"))
    is_same = all(
        held[name]["revision"] == own.revision
        and held[name]["parameters"] == own.parameters | {"context": context}
        for name, own in model.feature_sets.items()
    )
    return context if is_same and is_whole_protein(rows) else None


def predicted_columns(model: Network, inputs: Columns, context: str) -> dict[str, NDArray[Any]]:
    """The flexibility in a context and alone, its interval, and the label in its own units."""
    view, bare = view_of(inputs, context != "alone"), view_of(inputs, False)
    estimate = model.apply(inputs, view)
    alone = estimate if view == bare else model.apply(inputs, bare)
    value = estimate.value
    if view != bare and not (context == "crystal" and is_whole_crystal(inputs)):
        # The level would take an assembly, or a part of a crystal, for a very loose crystal.
        value = bounded(alone.value.mean() + alone.value.std() * estimate.profile, model.lowest)
    columns = {
        "flexibility": estimate.profile,
        "predicted_b_factor": np.full_like(value, np.nan),
        "flexibility_alone": alone.profile.copy(),
        "flexibility_low": estimate.profile - estimate.below,
        "flexibility_high": estimate.profile + estimate.above,
    }
    return columns | {f"predicted_{model.label}": value}


def landmarks(inputs: Columns, context: str) -> dict[str, NDArray[Any]]:
    """Each residue's secondary structure, and whether it touches another copy."""
    torsions = dict(zip(stored.TORSIONS, inputs["graph_torsions"].T, strict=True))
    kinds = [torsions["helix"] == 1, torsions["strand"] == 1, torsions["helix"] == 0]
    ending = "_alone" if context == "alone" else ""
    contacts = dict(zip(stored.CONTACTS, inputs[f"graph_contacts{ending}"].T, strict=True))
    touch = np.expm1(contacts["main_copies"]) + np.expm1(contacts["side_copies"])
    table = inputs[f"graph_edges{ending}"].reshape(len(touch), -1, stored.NEIGHBOURS)
    edges = dict(zip(stored.EDGES, table.transpose(1, 0, 2), strict=True))
    is_near = ((edges["copy"] == 1) & (edges["distance"] < _TOUCH_OF_TRACES)).any(axis=1)
    return {
        "secondary_structure": np.select(kinds, ["helix", "strand", "loop"], "").astype(object),
        "touches_copy": np.where(link(inputs, "has_atoms") > 0, touch >= _TOUCH, is_near),
    }
