"""The link ``current``. It serves plain xarray; we never read through it."""

import os
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path

from whl_dask.files.output import unfinished_name
from whl_dask.store.format import catalog
from whl_dask.store.format.location import Location
from whl_dask.store.format.records import Version
from whl_dask.store.write.locking import UNSUPPORTED


def point_current(location: Location, version: Version) -> None:
    """Aim the link at a version, or at any later one that has been published meanwhile."""
    if location.is_local and _target(location) != version.path:
        with suppress(FileNotFoundError):  # Another writer's `gc`, which has aimed the link too.
            _aim(Path(location.url("current")), version.path)
        if (newest := max(catalog.version_numbers(location), default=0)) > version.version:
            point_current(location, catalog.read_version(location, newest))


def lost_record(location: Location) -> list[str]:
    """A fault if the link leads to a version whose record is gone, so that readers miss it."""
    if match := re.match(r"versions/([0-9]+)-", _target(location)):
        names = [catalog.log_name(int(match[1]), removed=each) for each in (False, True)]
        if not any(map(location.exists, names)):
            return [f"{location.url(names[0])} is missing"]
    return []


def _target(location: Location) -> str:
    """Where the link leads, with forward slashes on every system. Empty if there is none."""
    link = location.url("current")
    return os.readlink(link).replace("\\", "/") if os.path.islink(link) else ""


def _aim(current: Path, path: str) -> None:
    link, aside = (current.with_name(unfinished_name()) for _ in range(2))
    try:
        link.symlink_to(Path(path), target_is_directory=True)
    except OSError as error:
        # Windows lets only some users make links.
        if error.errno not in UNSUPPORTED and sys.platform != "win32":
            raise
    # A copy that followed the link left a folder, which must not pass for the newest version.
    if current.is_dir() and not current.is_symlink():
        current.rename(aside)
    # Windows does not replace a link to a folder, and an old link is worse than none.
    if sys.platform == "win32" or not link.is_symlink():
        current.unlink(missing_ok=True)
    if link.is_symlink():
        link.replace(current)
    shutil.rmtree(aside, ignore_errors=True)
