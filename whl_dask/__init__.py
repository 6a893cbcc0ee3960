"""A feature store for protein structures, built on weighted Hodge Laplacians.

Names are imported on first use, so that the command line and `whl_dask.hodge` start without
Dask or Zarr.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from whl_dask import _code as _code
from whl_dask._version import __version__

__all__ = [
    "FeatureSet",
    "Parameters",
    "Variable",
    "WhlError",
    "__version__",
    "build",
    "connect",
    "feature_set",
    "fetch",
    "fields",
    "gc",
    "list_results",
    "open_dataframe",
    "open_store",
    "predict",
    "predict_many",
    "read_protein",
    "read_structure",
    "refresh",
    "spectra",
    "train",
    "verify",
    "write_selection",
]

if TYPE_CHECKING:
    from whl_dask import hodge as hodge
    from whl_dask.errors import WhlError
    from whl_dask.features.contract import FeatureSet
    from whl_dask.features.decorator import feature_set
    from whl_dask.features.fields.dataset import fields
    from whl_dask.features.variables import Variable
    from whl_dask.features.whl.parameters import Parameters
    from whl_dask.features.whl.spectra import spectra
    from whl_dask.jobs.cluster import connect
    from whl_dask.jobs.fetch.folder import fetch
    from whl_dask.jobs.ingest.build import build
    from whl_dask.jobs.ingest.refresh import refresh
    from whl_dask.jobs.predict import predict
    from whl_dask.jobs.predict_many import predict_many
    from whl_dask.jobs.train import train
    from whl_dask.jobs.verify import verify
    from whl_dask.store.query.dataframe import open_dataframe
    from whl_dask.store.query.reading import open_store
    from whl_dask.store.query.results import list_results
    from whl_dask.store.query.saving import write_selection
    from whl_dask.store.query.selection import read_protein
    from whl_dask.store.write.cleaning import gc
    from whl_dask.structure.io.reading import read_structure
else:
    _HOMES = {
        "FeatureSet": "features.contract",
        "Parameters": "features.whl.parameters",
        "Variable": "features.variables",
        "WhlError": "errors",
        "build": "jobs.ingest.build",
        "connect": "jobs.cluster",
        "feature_set": "features.decorator",
        "fetch": "jobs.fetch.folder",
        "fields": "features.fields.dataset",
        "gc": "store.write.cleaning",
        "list_results": "store.query.results",
        "open_dataframe": "store.query.dataframe",
        "open_store": "store.query.reading",
        "predict": "jobs.predict",
        "predict_many": "jobs.predict_many",
        "read_protein": "store.query.selection",
        "read_structure": "structure.io.reading",
        "refresh": "jobs.ingest.refresh",
        "spectra": "features.whl.spectra",
        "train": "jobs.train",
        "verify": "jobs.verify",
        "write_selection": "store.query.saving",
    }

    def __getattr__(name):
        if name == "hodge":
            return import_module("whl_dask.hodge")
        if name in _HOMES:
            return getattr(import_module(f"whl_dask.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted([*__all__, "hodge"])
