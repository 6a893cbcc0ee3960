"""Apply a model of either format to a structure, or to one protein's rows of a store."""

import hashlib
import json
import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from whl_dask.errors import InputError, ParameterError
from whl_dask.features import computing
from whl_dask.features.aspects import as_trace
from whl_dask.features.contract import FeatureSet
from whl_dask.features.model_inputs import SOURCES, predictor_inputs, sets_read
from whl_dask.features.variables import Columns
from whl_dask.files.text import naming, read_bytes
from whl_dask.jobs.progress import Progress
from whl_dask.learn import caveats
from whl_dask.learn.model_file import Model, shipped_network
from whl_dask.learn.network.inputs import has_copies, is_whole_crystal, view_of
from whl_dask.learn.network.model import Network
from whl_dask.learn.network.prediction import (
    computed_inputs,
    landmarks,
    predicted_columns,
    stored_context,
)
from whl_dask.learn.predictor import Predictor
from whl_dask.store.format.records import text_to_path
from whl_dask.store.format.variables import BASE, FACTS, base_columns
from whl_dask.structure import backbone
from whl_dask.structure.io.reading import parse_structure
from whl_dask.structure.model import Structure

_ASKED = "it was asked for"
_NO_COPIES = "this model, of format 1, sees no other copies"
_LACKING = "these are not all the rows of a protein with the sets fields and residue_graph"


@dataclass(frozen=True, eq=False)
class Outcome:
    """The predicted columns, what is shown beside them, the context, its reason, and notes."""

    predicted: Columns
    beside: Columns
    context: str
    reason: str
    notes: list[str]


def of_structure(
    structure: Structure, model: Model, context: str | None, progress: Progress
) -> Outcome:
    """Compute what the model reads, and apply it."""
    count = len(structure.positions)
    columns = {
        name: values.astype(object) if values.dtype.kind == "T" else values
        for name, values in base_columns(structure).items()
    }
    columns |= {name: np.full(count, getattr(structure, name)) for name in FACTS}
    columns["protein_id"] = np.full(count, structure.protein_id, dtype=object)
    try:
        if isinstance(model, Network):
            reason = _ASKED if context else caveats.default_reason(structure)
            context = context or structure.default_context
            outcome = _by_network(
                model, columns | computed_inputs(model, structure, context), context, reason
            )
        else:
            model.require_parameters({"parameters": model.parameters})
            for features in sets_read(model.parameters if model.needs_spectra else None):
                columns |= _computed(features, structure, progress)
            outcome = _by_predictor(model, columns, context)
    except computing.FeatureError as error:
        raise InputError(f"{structure.path}: {error}") from error
    is_shipped = isinstance(model, Network) and model is shipped_network()
    untested = caveats.untested(structure) if is_shipped else []
    notes = [*structure.notes, *outcome.notes, *untested, *caveats.low_confidence(structure)]
    return replace(outcome, notes=notes)


def of_rows(protein: xr.Dataset, model: Model, context: str | None, progress: Progress) -> Outcome:
    """Read the model's inputs from the rows.

    If they lack the network's, those come from the file that the rows were read from, and failing
    that from their Cα atoms.
    """
    names = list(BASE)
    sets: list[FeatureSet] = []
    if isinstance(model, Predictor):
        names += [name for name in SOURCES if name not in FACTS]
        names += ["eigenvalue"] if model.needs_spectra else []
        sets = sets_read(model.parameters if model.needs_spectra else None)
    is_stored = isinstance(protein, xr.Dataset) and "parameters" in protein.attrs
    if not is_stored or not all(name in protein and protein[name].ndim for name in names):
        having = f" that has the feature set {' and '.join(each.name for each in sets)}" * bool(
            sets
        )
        raise ParameterError(
            f"give a structure, or one protein's rows of an up-to-date store{having}"
        )
    if len(set(protein["protein_id"].to_numpy())) != 1:
        raise ParameterError("give the rows of one protein, as `read_protein` returns them")
    columns: dict[str, Any] = {
        str(name): each.to_numpy() for name, each in protein.variables.items()
    }
    origin = protein.encoding.get("structure", {}) if isinstance(model, Network) else {}
    columns |= {
        n: np.full(protein.sizes["atom"], protein.get(n, origin.get(n, np.nan))) for n in FACTS
    }
    if isinstance(model, Predictor):
        model.require_parameters(protein.attrs)
        return _by_predictor(model, {name: columns[name] for name in (*names, *FACTS)}, context)

    held = stored_context(model, columns, json.loads(protein.attrs.get("feature_sets", "{}")))
    if held:
        has = held if has_copies(columns) else "alone"
        default = "alone" if held == "crystal" and not is_whole_crystal(columns) else has
        if context in (None, "alone", has):
            reason = f"the store holds {'no whole' if default == 'alone' else 'the'} {held} for it"
            return _by_network(model, columns, context or default, _ASKED if context else reason)
    if structure := _read_again(origin, columns):
        outcome = of_structure(structure, model, context, progress)
        same = {name: columns[name] for name in BASE}
        return replace(outcome, beside={**outcome.beside, **same})
    if context not in (None, "alone"):
        raise ParameterError(
            f"these rows do not give the context {context}: give the structure file"
        )
    inputs = columns | computed_inputs(model, as_trace(columns), "alone")
    outcome = _by_network(model, inputs, "alone", _ASKED if context else _LACKING)
    return replace(outcome, notes=[f"Only the Cα atoms were used, because {_LACKING}."])


def _read_again(origin: Mapping[str, Any], rows: Columns) -> Structure | None:
    """The structure of some rows, if its file is still as it was and they are all of it."""
    if not origin or not os.path.isfile(path := text_to_path(origin["source"])):
        return None
    with suppress(InputError), naming(path):
        if hashlib.sha256(raw := read_bytes(path)).hexdigest() == origin["content_hash"]:
            for chains in (None, list(dict.fromkeys(rows["chain"]))):
                structure = parse_structure(raw, path, chains)
                if np.array_equal(structure.positions, rows["position"]):
                    return structure
    return None


def _by_network(model: Network, inputs: Columns, context: str, reason: str) -> Outcome:
    beside = {name: inputs[name] for name in BASE} | landmarks(inputs, context)
    notes = [caveats.TRACE] if view_of(inputs, with_copies=False) == "trace" else []
    if model.label != "b_factor":
        notes.append(
            f"This model predicts {model.label}. What is shown as observed is the B-factor."
        )
    return Outcome(predicted_columns(model, inputs, context), beside, context, reason, notes)


def _by_predictor(model: Predictor, inputs: Columns, context: str | None) -> Outcome:
    if context not in (None, "alone"):
        raise ParameterError(f"there is no context {context}, because {_NO_COPIES}")
    profile, b_factors = model.apply(predictor_inputs(inputs))
    predicted = {"flexibility": profile, "predicted_b_factor": b_factors}
    predicted["flexibility_alone"] = profile.copy()
    predicted |= {f"flexibility_{end}": np.full_like(profile, np.nan) for end in ("low", "high")}
    codes = inputs["secondary_structure"]
    kinds = [np.isin(codes, backbone.HELICES), np.isin(codes, backbone.STRANDS), np.isfinite(codes)]
    beside = {name: inputs[name] for name in BASE} | {
        "secondary_structure": np.select(kinds, ["helix", "strand", "loop"], "").astype(object),
        "touches_copy": np.zeros(len(profile), bool),
    }
    return Outcome(predicted, beside, "alone", _NO_COPIES, [])


def _computed(features: FeatureSet, structure: Structure, progress: Progress) -> Columns:
    """Blocks run on threads, which a script can start without guarding its main code."""
    if features.blocks is None:
        return computing.compute_whole(features, structure).columns
    from dask.system import CPU_COUNT

    count, pieces = len(structure.positions), []
    progress("Solving atoms", 0, count)
    task = partial(computing.compute_block, features, computing.prepare(features, structure))
    blocks = features.blocks(count)
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        for block, values in zip(blocks, pool.map(task, blocks), strict=True):
            pieces.append(values.columns)
            progress("Solving atoms", block.stop, count)
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
