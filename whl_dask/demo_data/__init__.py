"""The demo's structures, and a folder to unpack them into that is nobody else's."""

import os
from importlib import resources
from itertools import count
from pathlib import Path

from whl_dask.errors import ParameterError

#: An empty file by which the demo knows a folder for its own.
MARKER = ".whl-dask-demo"


def is_usable(folder: Path) -> bool:
    """Whether a folder is absent, empty, or one that the demo made."""
    if not os.path.lexists(folder):
        return True
    return folder.is_dir() and ((folder / MARKER).is_file() or not any(folder.iterdir()))


def default_folder() -> Path:
    """The first of ``whl-demo``, ``whl-demo-2``, … that is usable."""
    names = ("whl-demo" if number == 1 else f"whl-demo-{number}" for number in count(1))
    return next(filter(is_usable, map(Path, names)))


def unpack(folder: Path) -> Path:
    """Copy the entries and their credits into a folder, replacing no file.

    Returns
    -------
    Path
        The subfolder that holds the structures.

    Raises
    ------
    ParameterError
        If the folder is not usable.
    """
    if not is_usable(folder):
        raise ParameterError(f"{folder} is not the demo's own folder; name a new or empty one")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / MARKER).touch()
    structures = folder / "structures"
    structures.mkdir(exist_ok=True)
    for item in resources.files(__name__).iterdir():
        if item.name.endswith((".gz", ".md")):
            target = (structures if item.name.endswith(".gz") else folder) / item.name
            if not os.path.lexists(target):
                # Renamed into place, or an interrupted copy would be kept for ever.
                partial = folder / f"{MARKER}.{os.getpid()}"
                partial.write_bytes(item.read_bytes())
                partial.replace(target)
    return structures
