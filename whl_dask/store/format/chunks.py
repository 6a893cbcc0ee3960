"""A version's chunks as files: their list of checksums, and rows read straight from them."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import StoreError
from whl_dask.store.format.arrays import chunk_name, decode_chunk
from whl_dask.store.format.location import LOST, Location
from whl_dask.store.format.records import Version
from whl_dask.store.format.variables import Contents


def checksum(data: bytes) -> str:
    """The SHA-256 of a file's content."""
    return hashlib.sha256(data).hexdigest()


def listing_name(path: str) -> str:
    """The file that lists the checksums of the group at `path`."""
    return f"{path}.sha256"


def encode_listing(checksums: Mapping[str, str]) -> bytes:
    """The list as ``sha256sum -c`` reads it."""
    return "".join(f"{checksums[name]}  {name}\n" for name in sorted(checksums)).encode()


def read_listing(location: Location, version: Version) -> dict[str, str]:
    """The checksum of each file of a version's group, by name. Empty if the list is damaged."""
    try:
        listing = location.read(listing_name(version.path))
    except LOST:
        return {}
    lines = listing.decode().splitlines() if checksum(listing) == version.checksums else []
    return {line[66:]: line[:64] for line in lines}


def chunks_of(start: int, stop: int, length: int) -> range:
    """The indices of the chunks that hold the rows ``start:stop``."""
    return range(start // length, (stop - 1) // length + 1)


class StoredRows:
    """Rows of a version, read by whole chunks, so that neighbouring rows share one read.

    If `checksums` are given, a chunk must match its own.
    """

    def __init__(
        self, location: Location, version: Version, checksums: Mapping[str, str] | None = None
    ) -> None:
        self._location, self._version, self._checksums = location, version, checksums
        self._variables = Contents(version.feature_sets).variables
        self._latest: dict[str, tuple[int, NDArray[Any]]] = {}

    def read(self, name: str, start: int, stop: int) -> NDArray[Any]:
        """A copy of the rows ``start:stop`` of a variable. Raises StoreError for a bad chunk."""
        length = self._version.chunk_rows
        return np.concatenate(
            [
                self._chunk(name, index)[max(0, start - index * length) : stop - index * length]
                for index in chunks_of(start, stop, length)
            ]
        )

    def _chunk(self, name: str, index: int) -> NDArray[Any]:
        if name not in self._latest or self._latest[name][0] != index:
            variable, version = self._variables[name], self._version
            file = chunk_name(name, variable, index)
            try:
                data = self._location.read(f"{version.path}/{file}")
                if self._checksums is not None and self._checksums.get(file) != checksum(data):
                    raise ValueError(f"{file} is cut or altered")
                shape = (version.chunk_rows, *variable.row_shape)
                self._latest[name] = index, decode_chunk(data, variable.dtype, shape)
            except (*LOST, ValueError) as error:
                raise damaged(self._location, version, error) from error
        return self._latest[name][1]


def damaged(location: Location, version: Version, cause: Exception) -> StoreError:
    """The error for a version that cannot be read."""
    return StoreError(
        f"version {version.version} of {location} is damaged ({cause}): see `whl-dask verify`"
    )
