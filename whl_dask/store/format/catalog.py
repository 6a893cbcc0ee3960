"""What a store holds, read from its documents: its format, versions and inputs."""

import re
import socket
from bisect import bisect_right
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime
from itertools import count
from numbers import Integral
from typing import TypeAlias

import numpy as np

from whl_dask._version import __version__
from whl_dask.errors import StoreError
from whl_dask.store.format import format1
from whl_dask.store.format.location import Location
from whl_dask.store.format.records import (
    FORMAT_VERSION,
    DamagedRecordError,
    Marker,
    RecordedInputs,
    Version,
    read_record,
)

MARKER = "store.json"
INPUTS = "inputs.json"
PENDING = "pending.json"
STAMPS = "stamps.json.gz"

#: So many numbers are asked of a web server in one round, and a gap as long as this ends the log.
_PROBES = 8

#: A version's number, a point in time, or None for the newest.
VersionLike: TypeAlias = "int | str | date | np.datetime64 | None"


def log_name(number: int, *, removed: bool = False) -> str:
    """The file whose existence publishes a version, or its name once `gc` has removed that."""
    return f"log/{number:06d}{'.removed' if removed else ''}.json"


def is_store(location: Location) -> bool:
    """True for a store, False for an empty or absent folder.

    Raises
    ------
    StoreError
        For anything else, and for a store of a newer format.
    """
    # List first: the marker is a store's first file, so another writer cannot slip in between.
    if not location.exists(MARKER) and (location.is_web or not location.names()):
        return False
    if not location.exists(MARKER):
        raise StoreError(f"{location} is not a whl-dask store: it has no {MARKER}")
    try:
        marker = read_record(location, MARKER, Marker)
    except StoreError as error:
        raise StoreError(f"{location} is not a whl-dask store, or {error}") from error
    _check_format(location, marker.format_version)
    return True


def require_store(location: Location) -> None:
    """Raise StoreError unless this release can read a store here."""
    if not is_store(location):
        advice = f": give the URL of the folder that holds {MARKER}" if location.is_web else ""
        raise StoreError(f"there is no store at {location}{advice}")


def _check_format(location: Location, number: int) -> None:
    if number > FORMAT_VERSION:
        raise StoreError(
            f"{location} has store format {number}, and whl-dask {__version__} knows formats "
            f"up to {FORMAT_VERSION}: upgrade whl-dask"
        )


def version_numbers(location: Location, *, removed: bool = False) -> list[int]:
    """The numbers of the published versions, or else of the removed ones, ascending."""
    if location.is_web:
        published, gone = _probed_numbers(location)
        return gone if removed else published
    pattern = r"([0-9]{6,})\.removed\.json" if removed else r"([0-9]{6,})\.json"
    matches = (re.fullmatch(pattern, name) for name in location.names("log"))
    return sorted(int(match[1]) for match in matches if match)


def _probed_numbers(location: Location) -> tuple[list[int], list[int]]:
    """The published and the removed numbers, without a listing. Numbers are used in turn."""
    if location.exists(log_name(0)):
        raise StoreError(
            f"the server of {location} answers for files that it does not have: open the store's "
            "own folder or bucket"
        )
    published: list[int] = []
    gone: list[int] = []
    with ThreadPoolExecutor(4) as pool:

        def present(numbers: list[int], removed: bool) -> list[int]:
            found = pool.map(location.exists, (log_name(n, removed=removed) for n in numbers))
            return [number for number, is_there in zip(numbers, found, strict=True) if is_there]

        for first in count(1, _PROBES):
            numbers = list(range(first, first + _PROBES))
            kept = present(numbers, False)
            others = present([number for number in numbers if number not in kept], True)
            if not kept and not others:
                break
            published += kept
            gone += others
    return published, gone


def read_version(location: Location, number: int, *, removed: bool = False) -> Version:
    """The record of a published version, or else of a removed one."""
    with _advising_a_refresh():
        return understood(location, stored_version(location, number, removed=removed))


def stored_version(location: Location, number: int, *, removed: bool = False) -> Version:
    """That record as it is stored. Raises FileNotFoundError or DamagedRecordError."""
    name = log_name(number, removed=removed)
    version = read_record(location, name, Version)
    if version.version != number or not version.path.startswith(f"versions/{number:06d}-"):
        raise DamagedRecordError(f"{location.url(name)} is damaged (it is of another version)")
    return version


def understood(location: Location, version: Version) -> Version:
    """A record as it is stored, in the terms of today's format."""
    _check_format(location, version.format_version)
    return format1.version_of(version) if version.format_version == 1 else version


@contextmanager
def _advising_a_refresh() -> Iterator[None]:
    try:
        yield
    except DamagedRecordError as error:
        raise DamagedRecordError(f"{error}: run `whl-dask refresh` to repair it") from error


def find_version(
    location: Location, wanted: VersionLike, read: Callable[..., Version] = read_version
) -> Version:
    """The record of the version that a reader asks for. `read` is like `read_version`."""
    require_store(location)
    numbers = version_numbers(location)
    if not numbers:
        raise StoreError(f"{location} has no version yet: no build has stored a protein in it")
    if wanted is None:
        return read(location, numbers[-1])
    if isinstance(wanted, Integral | str) and str(wanted).removeprefix("-").isdecimal():
        number = int(wanted)
    else:
        number = _newest_at(location, numbers, _moment(wanted), read)
    if number in numbers:
        return read(location, number)
    if number in version_numbers(location, removed=True):
        raise StoreError(f"version {number} of {location} was removed by gc")
    raise StoreError(
        f"{location} has no version {number}: "
        f"its oldest is {numbers[0]} and its newest {numbers[-1]}"
    )


def _moment(wanted: object) -> datetime:
    """A point in time. With no zone it is local, as in Python, but NumPy's are in UTC."""
    with suppress(ValueError, OverflowError):
        if isinstance(wanted, np.datetime64):
            return datetime.fromisoformat(str(wanted.astype("M8[us]"))).replace(tzinfo=UTC)
        if isinstance(wanted, str | date):
            return datetime.fromisoformat(str(wanted)).astimezone(UTC)
    raise StoreError(
        f"a version is a number or a time such as 2030-01-31T12:00:00Z, not {wanted!r}"
    )


def _newest_at(
    location: Location, numbers: list[int], moment: datetime, read: Callable[..., Version]
) -> int:
    """The version that was the newest at some moment, even if it has been removed since."""
    kept = set(numbers)
    every = sorted(kept.union(version_numbers(location, removed=True)))

    def created(number: int) -> datetime:
        return read(location, number, removed=number not in kept).created

    earlier = bisect_right(every, moment, key=created)
    if not earlier:
        raise StoreError(
            f"{location} had no version at {moment.isoformat()}: "
            f"its first is from {created(every[0]).isoformat()}"
        )
    return every[earlier - 1]


def recorded_inputs(location: Location) -> RecordedInputs | None:
    """The inputs of the builds so far, if there were any."""
    if not location.exists(INPUTS):
        return None
    with _advising_a_refresh():
        recorded = read_record(location, INPUTS, RecordedInputs)
    return format1.inputs_of(recorded) if recorded.feature_sets is None else recorded


def require_visible(location: Location) -> None:
    """Keep a task from making a store's folders anew, where it was deleted or unmounted."""
    if not location.exists(MARKER):
        raise StoreError(
            f"a worker on {socket.gethostname()} cannot see the store at {location}: "
            "every worker must reach it by that path or URL"
        )
