"""Where a store lives, and the few file operations that its format relies on.

The format needs only what an object store offers: read, list, write a whole file at once, and
create a file unless it exists. A local folder is made to behave the same way.
"""

import errno
import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias

import fsspec

from whl_dask.errors import StoreError
from whl_dask.files.output import is_unfinished, unfinished_name

StoreLike: TypeAlias = "str | os.PathLike[str] | Location"

_KINDS = (FileNotFoundError, FileExistsError, PermissionError, OSError)

#: A bad block, a failed checksum, a corrupt inode (Linux's EUCLEAN), or no plain file at all.
_UNREADABLE = {errno.EIO, errno.EBADMSG, 117, errno.EISDIR, errno.ELOOP}


class UnreadableError(OSError):
    """A file on a disk that is there but gives no content, which only writing it anew mends."""


#: What reading a lost file raises, as opposed to a store that cannot be reached.
LOST = (FileNotFoundError, NotADirectoryError, UnreadableError)


def describe_loss(error: OSError) -> str:
    """One of `LOST` as the end of a sentence about the file."""
    is_there = isinstance(error, UnreadableError)
    return f"cannot be read ({error.strerror})" if is_there else "is missing"


@dataclass(frozen=True)
class Location:
    """An absolute local path or an fsspec URL. Small, and the same on every worker."""

    root: str

    @classmethod
    def of(cls, store: StoreLike) -> Self:
        """Resolve what a user calls a store."""
        text = store.root if isinstance(store, Location) else os.fspath(store)
        if sys.platform == "win32":
            text = re.sub(r"^file:///(?=[A-Za-z]:)", "", text)
        text = text.removeprefix("file://")
        if not text:
            raise StoreError("the name of the store is empty")
        if "://" in text:
            if "://" not in text.rstrip("/"):
                raise StoreError(f"the URL {text} names no bucket or folder")
            return cls(text.rstrip("/"))
        return cls(os.path.realpath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return self.root

    @property
    def is_local(self) -> bool:
        """Whether this is a folder, where links and locks may exist."""
        return "://" not in self.root

    @property
    def is_web(self) -> bool:
        """Whether a web server offers it, which takes no writes and may list no folders."""
        return self.root.lower().startswith(("http://", "https://"))

    def url(self, name: str) -> str:
        """The full path or URL of a file, given its name within the store."""
        separator = os.sep if self.is_local else "/"
        return self.root + f"/{name}".replace("/", separator) if name else self.root

    def read(self, name: str) -> bytes:
        """The content of a file. Raises one of `LOST`."""
        if not self.is_local:
            # Never unreadable, since s3fs gives EIO for any answer that it does not know.
            with self._access(name) as (filesystem, path):
                return bytes(filesystem.cat_file(path))
        try:
            return Path(self.url(name)).read_bytes()
        except OSError as error:
            if error.errno in _UNREADABLE:
                raise UnreadableError(error.errno, error.strerror, self.url(name)) from error
            raise

    def exists(self, name: str) -> bool:
        """Whether a file exists, readable or not."""
        with self._access(name) as (filesystem, path):
            try:
                if self.is_web:
                    # Its `info` calls a file absent whatever has gone wrong.
                    filesystem.cat_file(path, start=0, end=1)
                else:
                    # Not `isfile`, which answers no when it is the network that failed.
                    filesystem.info(path)
            except (FileNotFoundError, NotADirectoryError):
                return False
            except Exception as error:
                # A public bucket answers "forbidden" for an absent file, and 416 is an empty one.
                if (status := getattr(error, "status", None)) in (403, 416):
                    return bool(status == 416)
                if not (self.is_local and getattr(error, "errno", None) in _UNREADABLE):
                    raise
            return True

    def names(self, folder: str = "") -> list[str]:
        """The sorted names in a folder, without unfinished files. Empty if there is no folder."""
        if self.is_web and not self._is_listed():
            raise StoreError(
                f"the server of {self} lists no folders, and this needs them: use the store's own "
                "folder or bucket. Its tables open over HTTP, with `open_store` or `export`"
            )
        with self._access(folder) as (filesystem, path):
            try:
                found = filesystem.ls(path, detail=False)
            except FileNotFoundError:
                return []
        # An object store may list a folder's own placeholder, whose name ends in a slash.
        names = (entry.rstrip("/").rpartition("/")[2] for entry in found if entry != f"{path}/")
        return sorted(name for name in names if not is_unfinished(name))

    def files(self) -> dict[str, tuple[object, int]]:
        """Every file, unfinished ones too, by name: what tells its data apart, and its bytes.

        Hard links to one file have the same identity. Symbolic links are not followed.
        """
        if self.is_local:
            return dict(_local_files(self.root, ""))
        with self._access("") as (filesystem, root):
            found = filesystem.find(root, detail=True)
        return {path.removeprefix(f"{root}/"): (path, info["size"]) for path, info in found.items()}

    def write(self, name: str, data: bytes, *, via: str = "") -> None:
        """Put a whole file in place: a reader sees all of it or what was there before.

        On a disk a kill may leave an unfinished file: beside it, or in the existing folder `via`.
        """
        if self.is_local:
            folder = Path(self.url(via)) if via else None
            with _staged(Path(self.url(name)), data, folder) as staged:
                if os.path.isdir(self.url(name)):
                    self.remove(name)
                staged.replace(self.url(name))
        else:
            with self._access(name) as (filesystem, path):
                filesystem.pipe_file(path, data)

    def create(self, name: str, data: bytes) -> None:
        """Like `write`, but of several who create one name, all but one get FileExistsError."""
        if not self.is_local:
            try:
                with self._access(name) as (filesystem, path):
                    filesystem.pipe_file(path, data, mode="create")
            except OSError as error:
                # s3fs does not recognise every service's refusal, such as MinIO's.
                if self.exists(name):
                    raise FileExistsError(errno.EEXIST, "File exists", self.url(name)) from error
                raise
            return
        target = Path(self.url(name))
        with _staged(target, data) as staged:
            _claim(staged, target)

    def redeem(self, ticket: str, name: str, data: bytes) -> None:
        """Like `create`, but only while the file `ticket` exists. Else raises FileNotFoundError.

        On a disk the ticket itself becomes the file, so the two conditions are checked at once.
        On a URL the ticket is checked just before.
        """
        if not self.is_local:
            self.read(ticket)
            self.create(name, data)
            return
        target = Path(self.url(name))
        target.parent.mkdir(exist_ok=True)
        _fill(Path(self.url(ticket)), "r+b", data, target)
        _claim(Path(self.url(ticket)), target)

    def share(self, name: str, new_name: str) -> None:
        """Give a file's content a second name, as cheaply as can be. Raises FileNotFoundError.

        On a disk that is a hard link. An object store has no links, and copies on its own side.
        """
        if not self.is_local:
            with self._access(name) as (filesystem, path):
                filesystem.cp_file(path, fsspec.url_to_fs(self.url(new_name))[1])
            return
        target = Path(self.url(new_name))
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(self.url(name), target)
        except OSError:
            # No hard links here, or too many to this file, or a task that is run a second time.
            self.write(new_name, self.read(name))

    def rename(self, name: str, new_name: str) -> None:
        """Give a file another name in its folder. On a disk this needs no free space."""
        if self.is_local:
            os.replace(self.url(name), self.url(new_name))
        else:
            self.write(new_name, self.read(name))
            self.remove(name)

    def remove(self, name: str) -> None:
        """Delete a file, or a folder with all it holds, if it exists."""
        with self._access(name) as (filesystem, path):
            if not self.is_local:
                # One by one, because `rm` would take a name such as "set[1]" for a pattern.
                for file in filesystem.find(path):
                    filesystem.rm_file(file)
            elif os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            else:
                Path(path).unlink(missing_ok=True)

    def _is_listed(self) -> bool:
        with self._access("") as (filesystem, root), suppress(Exception):
            return f"{root}/store.json" in filesystem.ls(f"{root}/", detail=False)
        return False

    @contextmanager
    def _access(self, name: str) -> Iterator[tuple[Any, str]]:
        """Give a file's file system and path, and name the file in whatever goes wrong."""
        if self.is_local:
            yield fsspec.filesystem("file"), self.url(name)
            return
        try:
            filesystem, path = fsspec.url_to_fs(self.url(name))
            # Other processes write here too, so a remembered listing is never good enough.
            filesystem.invalidate_cache()
            yield filesystem, path
        except OSError as error:
            kind = next(kind for kind in _KINDS if isinstance(error, kind))
            raise kind(error.errno, error.strerror or str(error), self.url(name)) from error
        except Exception as error:  # Each back end has errors of its own for the network.
            raise StoreError(f"{self}: {error}") from error


def _local_files(folder: str, prefix: str) -> Iterator[tuple[str, tuple[object, int]]]:
    """Names have forward slashes on every system. What is gone or unreadable is left out."""
    with suppress(OSError):
        for entry in list(os.scandir(folder)):
            name = prefix + entry.name
            if entry.is_dir(follow_symlinks=False):
                yield from _local_files(entry.path, f"{name}/")
                continue
            with suppress(OSError):
                # Not the entry's own `stat`, which has no inode on Windows.
                status = os.lstat(entry.path)
                yield name, (status.st_ino or name, status.st_size)


def _claim(source: Path, target: Path) -> None:
    """Give a file a name that must be free."""
    try:
        os.link(source, target)
    except OSError:
        if target.exists():
            raise FileExistsError(target) from None
        # No hard links here (FAT, some mounts): the writer's lock has to suffice.
        source.replace(target)


def _fill(path: Path, mode: str, data: bytes, target: Path) -> None:
    """Write a file through to the disk, and name `target` if that fails."""
    try:
        with path.open(mode) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error


@contextmanager
def _staged(target: Path, data: bytes, folder: Path | None = None) -> Iterator[Path]:
    """Hold `data` on disk under a temporary name, in `folder` or else beside `target`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    staged = (folder or target.parent) / unfinished_name()
    try:
        _fill(staged, "wb", data, target)
        yield staged
    finally:
        staged.unlink(missing_ok=True)
