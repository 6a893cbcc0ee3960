"""What the tasks of a run need of every worker, beyond the client's release."""

import pickle
import re
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from importlib import metadata
from typing import TYPE_CHECKING, Self

import fsspec

from whl_dask import _code
from whl_dask.errors import StoreError
from whl_dask.jobs.gate import refuse
from whl_dask.store.format import catalog, chunks
from whl_dask.store.format.location import Location
from whl_dask.store.format.records import Version

if TYPE_CHECKING:
    from whl_dask.jobs.ingest.shipping import Shipped


@dataclass(frozen=True)
class Needs:
    """With no arguments, the release alone.

    Attributes
    ----------
    location, witness
        A store, and a file of it that another store or an old copy at that path would lack.
    libraries
        The releases of the libraries that decide the results, by their names for pip.
    sets
        Feature sets that must load.
    """

    location: Location | None = None
    witness: str = catalog.MARKER
    libraries: Mapping[str, str] = field(default_factory=dict)
    sets: Sequence["Shipped"] = ()

    @classmethod
    def to_read(cls, location: Location, version: Version, *libraries: str) -> Self:
        """The needs of tasks that read a version, with the client's release of some libraries."""
        releases = {name: _release_of(name) for name in libraries}
        return cls(location, chunks.listing_name(version.path), releases)

    def encode(self) -> bytes:
        """For `check_once`. Each call gives other bytes, so that workers check anew."""
        is_seen = self.location is None or self.location.exists(self.witness)
        needs = self if is_seen else replace(self, witness=catalog.MARKER)
        return pickle.dumps((needs, secrets.token_bytes(8)))


@lru_cache(maxsize=8)
def check_once(encoded: bytes) -> None:
    """On a worker, call `gate.refuse` unless it meets some needs."""
    needs: Needs = pickle.loads(encoded)[0]
    if _code.has_changed():
        refuse("has had its whl-dask replaced while it was running: restart it")
    for name, wanted in needs.libraries.items():
        if (own := _release_of(name)) != wanted:
            has = f"has {name} {own}" if own else f"lacks {name}"
            refuse(f"{has}: install the client's {name}=={wanted} there, and restart it")
    if needs.location:
        _require_store(needs.location, needs.witness)
    for shipped in needs.sets:
        shipped.load()


def _require_store(location: Location, witness: str) -> None:
    if not location.is_local:
        try:
            fsspec.get_filesystem_class(location.root.partition("://")[0].partition("::")[0])
        except ImportError as error:
            driver = "s3fs" if location.root.startswith("s3") else f"a package ({error})"
            refuse(f"lacks {driver}, which it needs to reach {location}: install it there")
    advice = "mount it at that path" if location.is_local else "check its credentials and endpoint"
    try:
        if location.exists(witness):
            return
        cause = "another copy of it is there" if location.exists(catalog.MARKER) else "it is absent"
    except (OSError, StoreError) as error:
        cause = getattr(error, "strerror", None) or str(error).removeprefix(f"{location}: ")
    refuse(f"cannot see the store at {location} ({cause}): {advice}")


def _release_of(name: str) -> str:
    """Without a build's tag, such as ``+cpu``. Empty if the library is not installed."""
    with suppress(metadata.PackageNotFoundError):
        return re.sub(r"\+.*", "", metadata.version(name))
    return ""
