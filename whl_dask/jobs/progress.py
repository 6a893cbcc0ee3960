"""How a job tells its caller how far it has come, or what it is waiting for."""

from collections.abc import Callable
from typing import TypeAlias

#: Called with the name of a stage, the amount of it that is done, and its total.
Progress: TypeAlias = Callable[[str, int, int], None]

#: The logger that says what a job is waiting for.
WAITING_LOG = "whl_dask.waiting"

#: The key in Dask's configuration for how long a job waits while its cluster has no worker.
WORKER_TIMEOUT = "whl-dask.worker-timeout"


def no_progress(stage: str, done: int, total: int) -> None:
    """The `Progress` of a caller who wants none."""
