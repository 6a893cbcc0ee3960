"""Digests of the package's own files, which tell two installations apart where a version cannot.

They are taken when the package is imported, because an upgrade replaces the files under a
running process, which then holds the old code.
"""

import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache

_TEXT = (".py", ".html", ".js")


def file_digests(root: str) -> dict[str, str]:
    """The SHA-256 of each file of code or model in a package's folder, by its name within it."""
    return dict(_walk(root, "")) if os.path.isdir(root) else {"": _digest(root, _stamp(root))}


def combined(digests: Mapping[str, str], without: tuple[str, ...] = ()) -> str:
    """One short digest of all files whose names start with none of `without`."""
    lines = (
        f"{digests[name]} {name}\n" for name in sorted(digests) if not name.startswith(without)
    )
    return hashlib.sha256("".join(lines).encode(errors="replace")).hexdigest()[:12]


def on_disk() -> dict[str, str]:
    """The `file_digests` of this package as they are now. The command line decides no result."""
    digests = file_digests(os.path.dirname(__file__))
    return {name: digest for name, digest in digests.items() if not name.startswith("cli/")}


def _walk(folder: str, prefix: str) -> Iterator[tuple[str, str]]:
    for entry in os.scandir(folder):
        if entry.name.startswith((".", "__pycache__")):
            continue
        with suppress(OSError):  # What cannot be read, such as a broken link, is not imported.
            if entry.is_dir():
                yield from _walk(entry.path, f"{prefix}{entry.name}/")
            elif entry.name.endswith((*_TEXT, ".json.gz")):
                yield prefix + entry.name, _digest(entry.path, _stamp(entry.path))


def _stamp(path: str) -> tuple[int, ...]:
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


@cache
def _digest(path: str, stamp: tuple[int, ...]) -> str:
    with open(path, "rb") as file:
        if path.endswith(".gz"):  # Its last bytes are the checksum and the length of its content.
            file.seek(max(0, stamp[0] - 8))
        content = file.read()
    # Git may check text out with either kind of line end.
    is_text = path.endswith(_TEXT)
    return hashlib.sha256(content.replace(b"\r\n", b"\n") if is_text else content).hexdigest()


#: The files as this process found them.
LOADED = on_disk() if os.path.isfile(__file__) else {}


@cache
def release() -> str:
    """One digest of all the code that this process loaded."""
    return combined(LOADED)


def has_changed() -> bool:
    """Whether the files are no longer those, so that a late import would mix two releases."""
    try:
        return bool(LOADED) and on_disk() != LOADED
    except OSError:
        return True
