"""Weighted Hodge Laplacian spectra of proteins: compute them, store them, learn from them.

Names are imported on first use, so that the command line and `whl_dask.hodge` start without
Dask or Zarr.
"""

from importlib import import_module
from typing import Any

from whl_dask._version import __version__

_HOMES = {
    "Parameters": "whl_dask.protein.parameters",
    "WhlError": "whl_dask.errors",
    "build": "whl_dask.jobs.build",
    "connect": "whl_dask.jobs.cluster",
    "gc": "whl_dask.store.cleaning",
    "list_results": "whl_dask.store.results",
    "open_dataframe": "whl_dask.store.dataframe",
    "open_store": "whl_dask.store",
    "predict": "whl_dask.jobs.predict",
    "read_protein": "whl_dask.store.selection",
    "read_structure": "whl_dask.protein.structure",
    "refresh": "whl_dask.jobs.refresh",
    "spectra": "whl_dask.protein.spectra",
    "train": "whl_dask.jobs.train",
    "verify": "whl_dask.jobs.verify",
}

__all__ = ["__version__"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name == "hodge":
        return import_module("whl_dask.hodge")
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "hodge"])
