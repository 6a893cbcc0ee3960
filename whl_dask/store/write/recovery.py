"""Keep a second copy of the inputs and of each version's record, and read past their damage.

The copies are gzipped, so one that can be read has passed a checksum.
"""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from whl_dask.errors import StoreError
from whl_dask.store.format import catalog, chunks
from whl_dask.store.format.location import LOST, Location
from whl_dask.store.format.records import (
    FORMAT_VERSION,
    DamagedRecordError,
    Marker,
    Pending,
    R,
    Record,
    RecordedInputs,
    Version,
    read_record,
)
from whl_dask.store.format.variables import Contents
from whl_dask.store.query.roster import read_roster
from whl_dask.store.write.reconstruction import reconstruct


@dataclass(frozen=True)
class BadRecord:
    """A document's name, one line on its damage, and what it should hold if that is known."""

    name: str
    fault: str
    sound: Record | None


def keep_copy(location: Location, name: str, record: Record | None) -> None:
    """Make the copy of a document, or delete it."""
    if record is None:
        location.remove(_copy_name(name))
    elif _copy(location, name, type(record)) != record:
        location.write(_copy_name(name), gzip.compress(record.encode(), 3, mtime=0))


def bad_records(location: Location, *, quick: bool = False) -> list[BadRecord]:
    """The damaged ones among the inputs and the versions' records. `quick` skips old versions."""
    return list(filter(None, _checks(location, quick)))


def repair(location: Location, bad: list[BadRecord]) -> None:
    """Write anew those that can be, and the copies that are missing or damaged."""
    for each in bad:
        if each.sound:
            location.write(each.name, each.sound.encode())
    # A store of an older format is left as it is until something in it changes.
    if read_record(location, catalog.MARKER, Marker).format_version == FORMAT_VERSION:
        update_copies(location)


def update_copies(location: Location) -> None:
    """Make sure of the copies of the inputs and of the newest record, if those are sound."""
    with suppress(DamagedRecordError):
        if inputs := catalog.recorded_inputs(location):
            keep_copy(location, catalog.INPUTS, inputs)
    for number in catalog.version_numbers(location)[-1:]:
        with suppress(DamagedRecordError):
            keep_copy(location, catalog.log_name(number), catalog.stored_version(location, number))


def read_version(location: Location, number: int, *, removed: bool = False) -> Version:
    """A version's record as it would be after a repair. Raises StoreError if there is no way."""
    version, bad = _version(location, number, removed=removed)
    if version is None:
        raise StoreError(bad.fault if bad else f"version {number} of {location} was removed by gc")
    return catalog.understood(location, version)


def newest_version(location: Location) -> Version | None:
    """The newest such record, or None before the first version is published."""
    numbers = _numbers(location)
    return read_version(location, numbers[-1]) if numbers else None


def recorded_inputs(location: Location, *, if_lost: bool = False) -> RecordedInputs | None:
    """The inputs as they would be after a repair. With `if_lost`, None also if there is no way."""
    bad = _bad_inputs(location)
    if bad is None:
        return catalog.recorded_inputs(location)
    if bad.sound is None and not if_lost:
        raise StoreError(bad.fault)
    return bad.sound if isinstance(bad.sound, RecordedInputs) else None


def pending(location: Location) -> Pending | None:
    """What `gc` must spare. If that record is damaged, it is every new part."""
    try:
        return read_record(location, catalog.PENDING, Pending)
    except DamagedRecordError:
        return Pending(keys=[], unfinished=True)
    except FileNotFoundError:
        return None


def _checks(location: Location, quick: bool) -> Iterator[BadRecord | None]:
    yield _bad_inputs(location)
    for number in _numbers(location)[-1 if quick else 0 :]:
        yield _version(location, number, removed=False)[1]
    for number in [] if quick else catalog.version_numbers(location, removed=True):
        # With no copy there is nothing to do, and only a search by time needs such a record.
        if (bad := _version(location, number, removed=True)[1]) and bad.sound:
            yield bad


def _numbers(location: Location) -> list[int]:
    """Those of the published versions, with any that has lost nothing but its record."""
    matches = [re.fullmatch(r"([0-9]{6,})\.json\.gz", name) for name in location.names("copies")]
    numbers = catalog.version_numbers(location)
    lost = {int(match[1]) for match in matches if match}.difference(numbers)
    for number in lost.difference(catalog.version_numbers(location, removed=True) if lost else ()):
        copy = _copy(location, catalog.log_name(number), Version)
        if copy and chunks.read_listing(location, copy) and read_roster(location, copy):
            numbers.append(number)
    return sorted(numbers)


def _bad_inputs(location: Location) -> BadRecord | None:
    try:
        read_record(location, catalog.INPUTS, RecordedInputs)
    except (DamagedRecordError, FileNotFoundError) as error:
        copy = _copy(location, catalog.INPUTS, RecordedInputs)
        if isinstance(error, FileNotFoundError):
            fault = f"{location.url(catalog.INPUTS)} is missing"
            return BadRecord(catalog.INPUTS, fault, copy) if copy else None
        advice = (
            "" if copy else ", and has no copy: run the store's `whl-dask build` commands again"
        )
        return BadRecord(catalog.INPUTS, f"{error}{advice}", copy)
    return None


def _version(
    location: Location, number: int, *, removed: bool
) -> tuple[Version | None, BadRecord | None]:
    """A version's sound record if that can be had, and what is wrong with the one in the log."""
    name = catalog.log_name(number, removed=removed)
    copy = _copy(location, catalog.log_name(number), Version)
    try:
        version = catalog.stored_version(location, number, removed=removed)
    except FileNotFoundError:
        if location.exists(catalog.log_name(number, removed=True)):  # Just now, by a `gc`.
            return copy, None
        return copy, BadRecord(name, f"{location.url(name)} is missing", copy)
    except DamagedRecordError as error:
        if not removed and not (copy and chunks.read_listing(location, copy)):
            copy = reconstruct(location, number)
        advice = "" if copy else ", and cannot be made again: restore it, or delete it and refresh"
        return copy, BadRecord(name, f"{error}{advice}", copy)
    if removed or not copy or _layout(copy) == _layout(version):
        return version, None
    # A copy is stale if its number was used again, and then the log leads to another whole group.
    is_stale = copy.path != version.path and chunks.read_listing(location, version)
    if is_stale or not chunks.read_listing(location, copy):
        return version, None
    return copy, BadRecord(name, f"{location.url(name)} is altered", copy)


def _layout(version: Version) -> object:
    """Where a version's values lie, and how they are to be decoded."""
    names = {"path", "checksums", "proteins", "atoms", "chunk_rows", "variables"}
    variables = Contents(version.feature_sets).variables
    return version.model_dump(include=names), {n: (v.dtype, v.shape) for n, v in variables.items()}


def _copy_name(name: str) -> str:
    return f"copies/{name.rpartition('/')[2]}.gz"


def _copy(location: Location, name: str, kind: type[R]) -> R | None:
    with suppress(*LOST, gzip.BadGzipFile, EOFError, zlib.error, ValueError):
        return kind.model_validate_json(gzip.decompress(location.read(_copy_name(name))))
    return None
