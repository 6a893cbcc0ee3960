"""Hash input files, and remember their sizes and times so that a quick refresh need not."""

import gzip
import hashlib
import os
import zlib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from whl_dask.files.text import naming, read_bytes
from whl_dask.store.format.catalog import STAMPS
from whl_dask.store.format.location import LOST, Location
from whl_dask.store.format.records import Stamps, path_to_text


class Hasher:
    """With `trust`, a file whose size and time are on record is not opened."""

    def __init__(self, location: Location, *, trust: bool) -> None:
        self._location, self._trust = location, trust
        self._recorded: dict[str, tuple[int, int, str]] = {}
        self._seen: dict[str, tuple[int, int, str]] = {}
        with suppress(*LOST, gzip.BadGzipFile, EOFError, zlib.error, ValueError):
            self._recorded = Stamps.model_validate_json(
                gzip.decompress(location.read(STAMPS))
            ).files

    def digest(self, path: Path, *, read: bool = False) -> tuple[str, bytes | None]:
        """A file's SHA-256, and its content unless it was not opened. Raises InputError."""
        text, stamp = path_to_text(path), (-1, -1)
        # Before reading, so that a change in between makes the stamp stale and never the hash.
        with suppress(OSError):
            status = os.stat(path)
            stamp = status.st_size, status.st_mtime_ns
        recorded, raw = self._recorded.get(text), None
        if recorded and recorded[:2] == stamp and self._trust and not read:
            self._seen[text] = recorded
        else:
            with naming(path):
                raw = read_bytes(path)
            self._seen[text] = *stamp, hashlib.sha256(raw).hexdigest()
        return self._seen[text][2], raw

    def save(self, sources: Collection[str]) -> None:
        """Record the files that were hashed, and keep the older stamps of these `sources`."""
        files = {text: stamp for text, stamp in self._recorded.items() if text in sources}
        if (files := files | self._seen) != self._recorded:
            self._location.write(STAMPS, gzip.compress(Stamps(files=files).encode(), 3, mtime=0))
