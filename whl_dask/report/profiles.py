"""The profiles of a store's proteins, for its page."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from whl_dask.features.aspects import as_trace
from whl_dask.features.geometry.elastic import Floats
from whl_dask.features.variables import Columns
from whl_dask.learn.flexibility_set import FLEXIBILITY
from whl_dask.learn.model_file import shipped_network
from whl_dask.learn.network.inputs import VARIABLES, view_of
from whl_dask.learn.network.prediction import computed_inputs, stored_context
from whl_dask.learn.proteins import load, runs
from whl_dask.report.viewer import viewer_record
from whl_dask.store.format.location import Location
from whl_dask.store.format.variables import FACTS

#: About 6 MB of a page.
MOST_ATOMS = 120_000


def protein_profiles(
    location: Location, dataset: xr.Dataset, spans: Iterable[range], out_of_fold: Floats
) -> Iterator[dict[str, Any]]:
    """One record for each protein, as long as they fit.

    A protein that has no `out_of_fold` predictions gets the shipped model's.
    """
    rows: list[int] = []
    for span in spans:
        if rows and len(rows) + len(span) > MOST_ATOMS:
            break
        rows += span
    held, predicted = json.loads(dataset.attrs["feature_sets"]), out_of_fold[rows]
    names = ["b_factor", "position", *FACTS]
    if np.isnan(predicted).any():
        names += ["flexibility"] if FLEXIBILITY.name in held else VARIABLES
    shown = load(dataset[[name for name in names if name in dataset]].isel(atom=rows), location)
    columns = {str(name): v.to_numpy() for name, v in shown.variables.items() if "atom" in v.dims}
    for own in runs(columns["protein_id"]):
        protein = {name: values[own] for name, values in columns.items()}
        if np.isnan(predicted[own]).all():
            yield viewer_record(protein, *_by_shipped_model(protein, held), {})
        else:
            yield viewer_record(protein, predicted[own], "out of fold", {})


def _by_shipped_model(protein: Columns, held: dict[str, Any]) -> tuple[Floats, str]:
    """The prediction from the best that the store holds, and the words for it."""
    if "flexibility" in protein and np.isfinite(protein["flexibility"]).all():
        return protein["flexibility"].astype(np.float64), "by the shipped model"
    model, source = shipped_network(), "by the shipped model"
    if stored_context(model, protein, held) is None:
        protein = {**protein, **computed_inputs(model, as_trace(protein), "alone")}
        source += " from the Cα atoms"
    return model.apply(protein, view_of(protein, with_copies=True)).profile, source
