"""What a worker runs before any task of ours, to show that it has the client's release.

The client sends this file as text, and the task as bytes that are unpickled only after the check.
So it works on a worker with no whl-dask, an older one, or another Python, where Dask itself would
fail to unpickle a task and end the worker. It must import nothing of ours at the top.
"""

import pickle
import socket
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn

#: The first argument of the RuntimeError that refuses a process. Any Python can unpickle that.
REFUSAL = "whl-dask refuses this process"


def run(release: tuple[str, str], checks: bytes, task: bytes, *arguments: Any) -> Any:
    """Call the pickled `checks` and then the pickled `task`, on a process of this `release`."""
    _require(release)
    try:
        if checks:
            import_module("whl_dask.jobs.needs").check_once(checks)
        return pickle.loads(task)(*arguments) if task else None
    except ModuleNotFoundError as error:
        refuse(lacking(error.name or str(error)))


def refuse(fault: str) -> NoReturn:
    """End a whole run on account of this process. `fault` completes a sentence about it."""
    raise RuntimeError(REFUSAL, *whereabouts(), fault)


def lacking(module: str) -> str:
    """The fault of a process that cannot import a module."""
    return f"lacks the module {module}: install it there"


def whereabouts() -> tuple[str, str]:
    """The name of this host, and within a task the address of this worker."""
    address = ""
    with suppress(KeyError, ValueError):
        address = sys.modules["distributed"].get_worker().address
    return socket.gethostname(), address


def _require(release: tuple[str, str]) -> None:
    wanted = f"whl-dask {release[0]} (code {release[1]})"
    try:
        package = import_module("whl_dask")
    except ImportError:
        refuse(f"lacks whl-dask: install the client's {wanted} there, and restart it")
    code = getattr(package, "_code", None)
    own = getattr(package, "__version__", "unknown"), code.release() if code else "unknown"
    if own != tuple(release):
        refuse(
            f"runs another release, whl-dask {own[0]} (code {own[1]}): install the client's "
            f"{wanted} there, and restart it"
        )
