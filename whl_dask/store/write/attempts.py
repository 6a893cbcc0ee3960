"""Attempts at a version: publish one, or delete one, but never both, even with no lock at all.

An attempt begins with a ticket, and can be published only while that exists. Whoever wants to
delete an attempt takes its ticket away first, and then looks whether it was published in time.
"""

import re
import secrets
from collections.abc import Collection
from contextlib import suppress

from whl_dask.errors import StoreError
from whl_dask.store.format import catalog, chunks
from whl_dask.store.format.location import Location
from whl_dask.store.format.records import Version
from whl_dask.store.query.roster import roster_name
from whl_dask.store.write.locking import AGAIN


def ticket_name(path: str) -> str:
    """The ticket of the group at `path`."""
    return f"{path}.ticket"


def begin(location: Location, number: int) -> str:
    """The path of a new attempt's group."""
    path = f"versions/{number:06d}-{secrets.token_hex(4)}"
    location.write(ticket_name(path), b"")
    return path


def require_ticket(location: Location, path: str) -> None:
    """Raise StoreError if another writer has deleted an attempt, or is about to."""
    if not location.exists(ticket_name(path)):
        raise StoreError(
            f"another writer deleted this one's unfinished version of {location}. {AGAIN}"
        )


def commit(location: Location, version: Version) -> None:
    """Publish an attempt whose list of checksums has been written. Raises StoreError."""
    number, name = version.version, catalog.log_name(version.version)
    lost = StoreError(f"another writer published version {number} of {location} first. {AGAIN}")
    if location.exists(catalog.log_name(number, removed=True)):
        raise lost
    try:
        location.redeem(ticket_name(version.path), name, version.encode())
    except (FileNotFoundError, FileExistsError):
        # A server may say either of our own request, if it had to be sent twice.
        if not location.exists(name):
            require_ticket(location, version.path)
            raise
        if catalog.read_version(location, number).path != version.path:
            raise lost from None
    # The number may have been free only because `gc` has just removed another's version.
    if location.exists(catalog.log_name(number, removed=True)):
        location.remove(name)
        raise lost


def revoke(location: Location, path: str) -> bool:
    """Take an attempt's ticket, and say whether it is now certain never to be published."""
    location.remove(ticket_name(path))
    number = _number(path)
    # On a URL, a writer that has finished its files may have passed its check of the ticket. It
    # is too late only if a later version is there before the record of this one is looked for.
    may_slip_in = (
        not location.is_local
        and location.exists(chunks.listing_name(path))
        and number >= max(catalog.version_numbers(location), default=0)
    )
    try:
        return catalog.read_version(location, number).path != path
    except FileNotFoundError:
        return not may_slip_in
    except StoreError:
        return False


def delete(location: Location, path: str) -> None:
    """Remove the files of an attempt that cannot be published. `gc` finds any that resist."""
    with suppress(OSError, StoreError):
        for name in (ticket_name(path), path, chunks.listing_name(path), roster_name(path)):
            location.remove(name)


def discard(location: Location, numbers: Collection[int], keep: str = "") -> None:
    """Delete what other writers left of these versions, apart from the group at `keep`."""
    found = (re.fullmatch(r"([0-9]{6,}-[0-9a-f]{8})(\..*)?", n) for n in location.names("versions"))
    for path, suffix in sorted((f"versions/{m[1]}", m[2] or "") for m in found if m):
        if path + suffix == ticket_name(keep):
            location.remove(ticket_name(keep))
        elif path != keep and _number(path) in numbers and revoke(location, path):
            delete(location, path)


def _number(path: str) -> int:
    return int(path.removeprefix("versions/").partition("-")[0])
