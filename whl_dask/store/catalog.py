"""What a store holds, read from its documents: its format, versions and inputs."""

import re
from dataclasses import asdict
from numbers import Integral
from typing import Any

from whl_dask._version import __version__
from whl_dask.errors import StoreError
from whl_dask.protein.parameters import METHOD_REVISION, Parameters
from whl_dask.store.location import Location
from whl_dask.store.records import FORMAT_VERSION, Marker, RecordedInputs, Version, read_record
from whl_dask.store.variables import ATOM_VARIABLES

MARKER = "store.json"
INPUTS = "inputs.json"


def log_name(number: int) -> str:
    """The file whose existence publishes a version."""
    return f"log/{number:06d}.json"


def is_store(location: Location) -> bool:
    """True for a store, False for an empty or absent folder.

    Raises
    ------
    StoreError
        For anything else, and for a store of a newer format.
    """
    # List first: the marker is a store's first file, so another writer cannot slip in between.
    if not location.exists(MARKER) and not location.names():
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
        raise StoreError(f"there is no store at {location}")


def _check_format(location: Location, number: int) -> None:
    if number > FORMAT_VERSION:
        raise StoreError(
            f"{location} has store format {number}, and whl-dask {__version__} knows formats "
            f"up to {FORMAT_VERSION}: upgrade whl-dask"
        )


def version_numbers(location: Location) -> list[int]:
    """The numbers of the published versions, ascending."""
    matches = (re.fullmatch(r"([0-9]{6,})\.json", name) for name in location.names("log"))
    return sorted(int(match[1]) for match in matches if match)


def read_version(location: Location, number: int) -> Version:
    """The record of a published version."""
    version = read_record(location, log_name(number), Version)
    _check_format(location, version.format_version)
    return version


def newest_version(location: Location) -> Version | None:
    """The record of the newest version, or None before the first is published."""
    numbers = version_numbers(location)
    return read_version(location, numbers[-1]) if numbers else None


def find_version(location: Location, wanted: int | None) -> Version:
    """The record of the version that a reader asks for; None is the newest."""
    require_store(location)
    numbers = version_numbers(location)
    if not numbers:
        raise StoreError(f"{location} has no version yet: no build of it has finished")
    if wanted is None:
        return read_version(location, numbers[-1])
    if isinstance(wanted, bool) or not isinstance(wanted, Integral) or wanted not in numbers:
        raise StoreError(
            f"{location} has no version {wanted!r}: "
            f"its oldest is {numbers[0]} and its newest {numbers[-1]}"
        )
    return read_version(location, int(wanted))


def recorded_inputs(location: Location) -> RecordedInputs | None:
    """The inputs of the builds so far, if there were any."""
    return read_record(location, INPUTS, RecordedInputs) if location.exists(INPUTS) else None


def settle_parameters(location: Location, **wanted: Any) -> Parameters:
    """The parameters for writing to a store: its own, or for a new one `wanted` and defaults.

    Raises
    ------
    StoreError
        If `wanted` differs from the store's, or this release cannot add to the store.
    """
    version = newest_version(location) if is_store(location) else None
    defaults = asdict(Parameters())
    stored = defaults | version.parameters if version else defaults
    if version:
        unknown = (stored.keys() - defaults) | (set(version.variables) - ATOM_VARIABLES.keys())
        if unknown:
            raise StoreError(
                f"{location} was written by whl-dask {version.package_version} and holds "
                f"{', '.join(sorted(unknown))}, unknown to {__version__}: upgrade whl-dask"
            )
    parameters = Parameters(**stored | wanted)
    if version:
        before = stored | {"method revision": version.method_revision}
        after = asdict(parameters) | {"method revision": METHOD_REVISION}
        differences = [f"{k} {v}, not {after[k]}" for k, v in before.items() if after[k] != v]
        if differences:
            raise StoreError(
                f"{location} was built with {'; '.join(differences)}. "
                "A store never mixes parameters: build a new one"
            )
    return parameters
