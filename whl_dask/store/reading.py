"""Open a published version."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import xarray as xr

from whl_dask.errors import StoreError
from whl_dask.store.arrays import stored_group
from whl_dask.store.catalog import find_version
from whl_dask.store.location import Location, StoreLike
from whl_dask.store.records import Version
from whl_dask.store.variables import Protein


def open_store(store: StoreLike, version: int | None = None) -> xr.Dataset:
    """Open the table of atoms.

    Parameters
    ----------
    store
        A folder or an fsspec URL.
    version
        A version's number; by default the newest.

    Returns
    -------
    xarray.Dataset
        One row per Cα atom. Data variables are lazy Dask arrays and coordinates are in memory.
        It keeps reading the version ``attrs["version"]``, whatever is published later.

    Raises
    ------
    StoreError
        If there is no such store or version, or its format is newer than this release.
    """
    location = Location.of(store)
    record = find_version(location, version)
    with reporting_damage(location, record):
        dataset = _open(location, record, group=None, chunks={})
        return _load(dataset, [name for name in dataset.coords if name not in dataset.indexes])


def open_proteins(store: StoreLike, version: int | None = None) -> xr.Dataset:
    """Read the table of proteins into memory. Takes the arguments of `open_store`.

    Returns
    -------
    xarray.Dataset
        One row per protein: its id, source and header facts, and the range ``start:stop`` of
        its rows in the table of atoms.
    """
    location = Location.of(store)
    return _protein_table(location, find_version(location, version))


def read_proteins(location: Location, version: Version) -> list[Protein]:
    """The proteins of a version, in the order of their rows."""
    table = _protein_table(location, version)
    table["atoms"] = table["stop"] - table["start"]
    names = [field.name for field in fields(Protein) if field.name in table]
    columns = ([_nan_to_none(value) for value in table[name].values.tolist()] for name in names)
    return [Protein(**dict(zip(names, row, strict=True))) for row in zip(*columns, strict=True)]


@contextmanager
def reporting_damage(location: Location, version: Version) -> Iterator[None]:
    """Turn what Zarr and its codecs raise on bad files into a StoreError."""
    try:
        yield
    except (FileNotFoundError, KeyError, RuntimeError, ValueError) as error:
        raise StoreError(f"version {version.version} of {location} is damaged: {error}") from error


def _protein_table(location: Location, version: Version) -> xr.Dataset:
    with reporting_damage(location, version):
        table = _open(location, version, group="proteins", chunks=None)
        return _load(table, list(table.variables))


def _open(location: Location, version: Version, group: str | None, chunks: Any) -> xr.Dataset:
    store = stored_group(location, version.path)
    dataset: xr.Dataset = xr.open_zarr(
        store, group=group, chunks=chunks, consolidated=True, zarr_format=3
    )
    # The store's chunking and codecs are no business of whatever the user writes next.
    return dataset.drop_encoding()


def _load(dataset: xr.Dataset, names: list[Any]) -> xr.Dataset:
    """Read some variables here, never on a cluster, with text as the objects pandas expects."""
    for name in names:
        variable = dataset.variables[name].load(scheduler="synchronous")
        if variable.dtype.kind == "T":
            variable.values = variable.values.astype(object)
    return dataset


def _nan_to_none(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value
