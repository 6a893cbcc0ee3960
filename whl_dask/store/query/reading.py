"""Open a published version."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import xarray as xr
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from whl_dask.errors import StoreError
from whl_dask.store.format.catalog import VersionLike, find_version
from whl_dask.store.format.chunks import damaged
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.format.records import Version

#: The first two come from metadata that is valid JSON of the wrong shape.
_DAMAGE = (AttributeError, TypeError, FileNotFoundError, KeyError, RuntimeError, ValueError)


def open_store(store: StoreLike, version: VersionLike = None) -> xr.Dataset:
    """Open the table of atoms.

    Parameters
    ----------
    store
        A folder or an fsspec URL.
    version
        A version's number, or a time (a `datetime`, a `numpy.datetime64` or ISO 8601 text) for
        the version that was the newest then. By default the newest now.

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
        dataset = open_group(location, record, group=None, chunks={})
        return load_here(dataset, [name for name in dataset.coords if name not in dataset.indexes])


def open_proteins(store: StoreLike, version: VersionLike = None) -> xr.Dataset:
    """Read the table of proteins into memory. Takes the arguments of `open_store`.

    Returns
    -------
    xarray.Dataset
        One row per protein: its id, source and header facts, and the range ``start:stop`` of
        its rows in the table of atoms.
    """
    location = Location.of(store)
    return protein_table(location, find_version(location, version))


class StrictStore(WrapperStore[Store]):
    """Raises for a missing chunk, which Zarr would silently read as fill values."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            value = await super().get(key, prototype, byte_range)
        except OSError as error:
            raise StoreError(
                f"{key} of {self._store} cannot be read ({error.strerror or error}): "
                "see `whl-dask verify`"
            ) from error
        if value is None and "/c/" in key:
            raise StoreError(f"the store is damaged: chunk {key} of {self._store} is missing")
        return value


def stored_group(location: Location, path: str) -> StrictStore:
    """Read-only access to a group within a store."""
    if location.is_local:
        return StrictStore(LocalStore(location.url(path), read_only=True))
    return StrictStore(FsspecStore.from_url(location.url(path), read_only=True))


@contextmanager
def reporting_damage(location: Location, version: Version) -> Iterator[None]:
    """Turn what Zarr and its codecs raise on bad files into a StoreError."""
    try:
        yield
    except _DAMAGE as error:
        raise damaged(location, version, error) from error


def protein_table(location: Location, version: Version) -> xr.Dataset:
    """What `open_proteins` returns."""
    with reporting_damage(location, version):
        table = open_group(location, version, group="proteins", chunks=None)
        return load_here(table, list(table.variables))


def open_group(
    location: Location, version: Version, group: str | None, chunks: Any, drop: Sequence[str] = ()
) -> xr.Dataset:
    """A version or its subgroup, with no value read. Numbers stay numbers, whatever their units."""
    dataset: xr.Dataset = xr.open_zarr(
        stored_group(location, version.path),
        group=group,
        chunks=chunks,
        drop_variables=list(drop),
        consolidated=True,
        zarr_format=3,
        decode_times=False,
        decode_timedelta=False,
    )
    # The store's chunking and codecs are no business of whatever the user writes next. In some
    # releases of xarray, `drop_encoding` would read every array.
    dataset.encoding = {}
    for variable in dataset.variables.values():
        variable.encoding = {}
    return dataset


def load_here(dataset: xr.Dataset, names: list[Any]) -> xr.Dataset:
    """Read some variables here, never on a cluster, with text as the objects pandas expects."""
    for name in names:
        variable = dataset.variables[name].load(scheduler="synchronous")
        if variable.dtype.kind == "T":
            variable.values = variable.values.astype(object)
    return dataset
