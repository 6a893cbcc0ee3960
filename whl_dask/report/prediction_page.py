"""One self-contained HTML page about a prediction."""

import numpy as np
import xarray as xr

from whl_dask.report.stretches import by_chain, flexible_stretches
from whl_dask.report.viewer import rendered, viewer_record


def prediction_page(prediction: xr.Dataset) -> str:
    """The profile with its interval and landmarks, a 3D view, and the notes."""
    columns = {str(name): variable.to_numpy() for name, variable in prediction.variables.items()}
    columns["position"] = np.column_stack([columns[axis] for axis in "xyz"])
    context = prediction.attrs["context"]
    extra = {end: columns[f"flexibility_{end}"] for end in ("low", "high")}
    extra |= {"secondary": columns["secondary_structure"], "touches": columns["touches_copy"]}
    if context != "alone":
        extra["alone"] = columns["flexibility_alone"]
    source = "alone" if context == "alone" else f"in the {context}"
    return rendered(
        "prediction.html",
        name=columns["protein_id"][0],
        context=context,
        reason=prediction.attrs.get("context_reason"),
        notes=prediction.attrs.get("notes", "").splitlines(),
        stretches=by_chain(flexible_stretches(prediction)),
        profiles=[viewer_record(columns, columns["flexibility"], source, extra)],
    )
