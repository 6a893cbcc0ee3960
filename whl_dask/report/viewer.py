"""What the pages share: their templates, and a protein as their script reads it."""

from typing import Any

import jinja2
import numpy as np

from whl_dask.features.geometry.elastic import Floats
from whl_dask.features.geometry.neighbours import TRACE, Neighbours, standardised
from whl_dask.features.variables import Columns
from whl_dask.learn.metrics import pearson
from whl_dask.structure.chains import trace_chains


def rendered(template: str, **values: Any) -> str:
    """A page in which every value is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["score"] = lambda value: "–" if value is None else f"{value:.3f}"
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment.get_template(template).render(values)


def viewer_record(
    protein: Columns, predicted: Floats, source: str, extra: Columns
) -> dict[str, Any]:
    """A protein's trace, its profiles as z-scores and any `extra` columns, in the chains' order."""
    order, molecule = trace_chains(*(protein[name] for name in TRACE))
    known = np.isfinite(predicted + protein["b_factor"])
    numbers = zip(protein["residue_number"][order], protein["insertion_code"][order], strict=True)
    positions = protein["position"][order]
    curves = {"predicted": standardised(predicted), "observed": standardised(protein["b_factor"])}
    return {
        "id": protein["protein_id"][0],
        "source": source,
        "pcc": pearson(predicted[known], protein["b_factor"][known]),
        "chain": protein["chain"][order].tolist(),
        "number": [f"{number}{code}" for number, code in numbers],
        "name": protein["residue_name"][order].tolist(),
        "stretch": Neighbours(positions, molecule).stretch.tolist(),
        "position": (positions - positions.mean(axis=0)).round(1).tolist(),
    } | {name: _listed(values[order]) for name, values in {**curves, **extra}.items()}


def _listed(values: Any) -> list[Any]:
    if values.dtype.kind != "f":
        return list(values.tolist())
    return [None if np.isnan(value) else value for value in values.astype(float).round(2).tolist()]
