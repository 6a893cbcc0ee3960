"""A prediction that shows itself in a notebook."""

import html

import xarray as xr

_SHOWN = (
    *("protein_id", "chain", "residue_number", "insertion_code", "residue_name", "x", "y", "z"),
    *("flexibility", "flexibility_alone", "flexibility_low", "flexibility_high", "b_factor"),
    *("secondary_structure", "touches_copy"),
)


class Prediction(xr.Dataset):  # type: ignore[no-untyped-call]
    """What `predict` returns: a dataset that a notebook shows as a profile and a 3D view."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        table = super()._repr_html_()
        # What is derived from a prediction has its class too, but may no longer be one.
        is_whole = all(name in self.variables and self[name].dims == ("atom",) for name in _SHOWN)
        if not is_whole or "context" not in self.attrs or not self.sizes["atom"]:
            return table
        from whl_dask.report.prediction_page import prediction_page

        return (
            f'<iframe sandbox="allow-scripts" title="Flexibility" style="width:100%;height:980px;'
            f'border:0" srcdoc="{html.escape(prediction_page(self))}"></iframe>{table}'
        )
