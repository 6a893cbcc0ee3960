"""Stores within stores. The outer one's `gc` cannot tell the inner one's files from debris."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from whl_dask.errors import StoreError
from whl_dask.store.format.catalog import MARKER
from whl_dask.store.format.location import Location
from whl_dask.store.format.records import Marker, read_record


def refuse_nesting(location: Location) -> None:
    """Raise StoreError if a new store here would lie within another."""
    if outer := _outer_store(location):
        raise StoreError(f"{location} is inside the store {outer}: choose a place outside it")


def nesting_faults(location: Location) -> list[str]:
    """One line for the store that this one lies within, and for each that lies within it."""
    inner = [] if location.is_web else inner_stores(location, location.files())
    pairs = [(location, _outer_store(location)), *((location.url(n), location) for n in inner)]
    return [f"the store {a} is inside the store {b}: move it out" for a, b in pairs if b]


def inner_stores(location: Location, files: Iterable[str]) -> list[str]:
    """The folders that hold a store, among those of a store's `files`."""
    folders = (name.removesuffix(f"/{MARKER}") for name in files if name.endswith(f"/{MARKER}"))
    return sorted(folder for folder in folders if _is_marked(Location(location.url(folder))))


def _outer_store(location: Location) -> Location | None:
    return next(filter(_is_marked, map(Location, _parents(location))), None)


def _parents(location: Location) -> Iterator[str]:
    if location.is_local:
        yield from map(str, Path(location.root).parents)
        return
    scheme, _, path = location.root.rpartition("://")
    while path := path.rpartition("/")[0]:
        yield f"{scheme}://{path}"


def _is_marked(location: Location) -> bool:
    # A user may be allowed to read only their own part of a bucket.
    with suppress(OSError, StoreError):
        return bool(read_record(location, MARKER, Marker))
    return False
