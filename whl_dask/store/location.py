"""Where a store lives, and the few file operations that its format relies on.

The format needs only what an object store offers: read, list, write a whole file at once, and
create a file unless it exists. A local folder is made to behave the same way.
"""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias

import fsspec

from whl_dask.errors import StoreError

StoreLike: TypeAlias = "str | os.PathLike[str] | Location"

#: Ends the name of a local file that is still being written, or whose writer died.
PARTIAL = ".partial"


@dataclass(frozen=True)
class Location:
    """An absolute local path or an fsspec URL. Small, and the same on every worker."""

    root: str

    @classmethod
    def of(cls, store: StoreLike) -> Self:
        """Resolve what a user calls a store."""
        text = store.root if isinstance(store, Location) else os.fspath(store)
        text = text.removeprefix("file://")
        if not text:
            raise StoreError("the name of the store is empty")
        if "://" in text:
            return cls(text.rstrip("/"))
        return cls(os.path.realpath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return self.root

    @property
    def is_local(self) -> bool:
        """Whether this is a folder, where links and locks may exist."""
        return "://" not in self.root

    def url(self, name: str) -> str:
        """The full path or URL of a file, given its name within the store."""
        return f"{self.root}/{name}" if name else self.root

    def read(self, name: str) -> bytes:
        """The content of a file. Raises FileNotFoundError."""
        filesystem, path = self._resolve(name)
        return bytes(filesystem.cat_file(path))

    def exists(self, name: str) -> bool:
        """Whether a file exists."""
        filesystem, path = self._resolve(name)
        return bool(filesystem.isfile(path))

    def names(self, folder: str = "") -> list[str]:
        """The sorted names in a folder, without unfinished files. Empty if there is no folder."""
        filesystem, path = self._resolve(folder)
        try:
            found = filesystem.ls(path, detail=False)
        except FileNotFoundError:
            return []
        names = (entry.rstrip("/").rpartition("/")[2] for entry in found)
        return sorted(name for name in names if not _is_unfinished(name))

    def write(self, name: str, data: bytes) -> None:
        """Put a whole file in place: a reader sees all of it or what was there before."""
        if self.is_local:
            with _staged(Path(self.url(name)), data) as staged:
                staged.replace(self.url(name))
        else:
            filesystem, path = self._resolve(name)
            filesystem.pipe_file(path, data)

    def create(self, name: str, data: bytes) -> None:
        """Like `write`, but of several who create one name, all but one get FileExistsError."""
        if not self.is_local:
            filesystem, path = self._resolve(name)
            filesystem.pipe_file(path, data, mode="create")
            return
        target = Path(self.url(name))
        with _staged(target, data) as staged:
            try:
                os.link(staged, target)
            except OSError:
                if target.exists():
                    raise FileExistsError(target) from None
                # No hard links here (FAT, some mounts): the writer's lock has to suffice.
                staged.replace(target)

    def remove(self, name: str) -> None:
        """Delete a file, or a folder with all it holds, if it exists."""
        filesystem, path = self._resolve(name)
        if filesystem.exists(path):
            filesystem.rm(path, recursive=True)

    def _resolve(self, name: str) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url(name)
        try:
            filesystem, path = fsspec.url_to_fs(self.url(name))
        except (ImportError, ValueError) as error:
            raise StoreError(f"{self}: {error}") from error
        # Other processes write here too, so a remembered listing is never good enough.
        filesystem.invalidate_cache()
        return filesystem, path


def _is_unfinished(name: str) -> bool:
    return name.startswith(".whl-") and name.endswith(PARTIAL)


def unfinished_name() -> str:
    """A fresh name for work in progress, which listings leave out."""
    return f".whl-{uuid.uuid4().hex}{PARTIAL}"


@contextmanager
def _staged(target: Path, data: bytes) -> Iterator[Path]:
    """Hold `data` on disk beside `target`, under a temporary name."""
    target.parent.mkdir(parents=True, exist_ok=True)
    staged = target.with_name(unfinished_name())
    try:
        try:
            with staged.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(target)) from error
        yield staged
    finally:
        staged.unlink(missing_ok=True)
