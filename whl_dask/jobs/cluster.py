"""Start or join a Dask cluster. The tools for running tasks on it are offered here too."""

import asyncio
import logging
import os
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta
from distributed import (
    Client,
    LocalCluster,
    Security,
    Worker,
    WorkerPlugin,
)
from distributed.comm.core import connect as open_comm
from distributed.utils import silence_logging_cmgr

from whl_dask.errors import ParameterError, WhlError
from whl_dask.jobs.blas import one_blas_thread
from whl_dask.jobs.pool import FIXED, require_connection
from whl_dask.jobs.progress import Progress, no_progress
from whl_dask.jobs.tasks import (
    Stage,
    map_unordered,
    reporting_loss,
    thread_count,
)

__all__ = [
    "Progress",
    "Stage",
    "connect",
    "map_unordered",
    "no_progress",
    "one_blas_thread",
    "peak_memory",
    "reporting_loss",
    "thread_count",
]

#: Dask has glibc hand freed memory back at 64 KiB, so the solver's arrays would fault in anew
#: for every atom.
_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 100_000_000, "MALLOC_MMAP_THRESHOLD_": 30_000_000}
_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"

#: Seconds to wait for a scheduler's first answer, unless Dask's own timeout has been changed.
_FIRST_ANSWER, _DASKS_DEFAULT = 20.0, 30.0


@contextmanager
def connect(workers: int | None = None, scheduler: str | None = None) -> Iterator[Client]:
    """Give a client, and on leaving close it and whatever was started for it.

    Parameters
    ----------
    workers
        Number of single-threaded processes to start on this machine; by default one per core.
    scheduler
        Address of a running scheduler to use instead. Its cluster is left running.
    """
    if scheduler is not None:
        if workers is not None:
            raise ParameterError("give a number of workers or a scheduler, not both")
        try:
            _require_answer(scheduler)
            client = Client(scheduler)
        except (OSError, TypeError, ValueError) as error:  # TypeError: TLS without its keys.
            raise WhlError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
        # A client that loses its scheduler logs tracebacks, where we report it in one line.
        with silence_logging_cmgr(logging.CRITICAL), client:
            yield client
        return
    if workers is not None and workers < 1:
        raise ParameterError(f"workers must be 1 or more, not {workers}")
    settings = {
        _ENVIRONMENT: dask.config.get(_ENVIRONMENT) | _ALLOCATOR,
        # A local worker's death is seen at once; a silent one is in a long kernel, or suspended.
        "distributed.scheduler.worker-ttl": None,
        # Two set-ups often land on one worker, and another would stand idle for up to a second.
        "distributed.scheduler.work-stealing-interval": "100ms",
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=workers or CPU_COUNT,
            threads_per_worker=1,
            processes=True,
            # At an even share of the memory, Dask would pause the one worker with a big protein
            # for ever while the machine has plenty left.
            memory_limit=0,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            # Errors in tasks come back to the client, which reports them in one line.
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.register_plugin(_LeaveTerminal())
        FIXED.add(client)
        yield client


def _require_answer(address: str) -> None:
    """Raise OSError unless a scheduler answers. A client would wait for ever at a silent port."""
    if dask.config.get("distributed.client.security-loader", None):
        return  # Only the client gets the keys from that.
    seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    seconds = _FIRST_ANSWER if seconds == _DASKS_DEFAULT else seconds

    async def identify() -> object:
        # A little less, so that a refused connection is reported as such.
        comm = await open_comm(address, 0.95 * seconds, **Security().get_connection_args("client"))
        try:
            await comm.write({"op": "identity", "reply": True, "close": True})
            return (await comm.read())["type"]
        finally:
            comm.abort()

    # In a thread, since a notebook has an event loop running in this one.
    pool = ThreadPoolExecutor(1)
    try:
        kind = pool.submit(asyncio.run, asyncio.wait_for(identify(), seconds)).result()
    except TimeoutError:
        raise OSError(f"nothing there answered within {seconds:g} s") from None
    except (AssertionError, KeyError, MemoryError, OverflowError):
        kind = None
    finally:
        pool.shutdown(wait=False)
    if kind in (None, "Worker", "Nanny"):
        raise OSError("another kind of server listens there")


class _LeaveTerminal(WorkerPlugin):
    """Leaves Ctrl-C and standard output, which local workers share with the client, to the client.

    What a user's feature set prints goes to standard error, where it cannot spoil ``--json``.
    """

    name = "leave-terminal"

    def setup(self, worker: Worker) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.stdout = sys.stderr
        with suppress(OSError):
            os.dup2(2, 1)


def peak_memory(client: Client) -> dict[str, int]:
    """The most resident memory, in bytes, that each living worker has held since it started."""
    try:
        require_connection(client)
        peaks = client.sync(client.run, _own_peak_memory, on_error="ignore", callback_timeout=10)
        return dict(sorted(peaks.items()))
    except (OSError, ValueError):  # The second, if the scheduler refuses to ask its workers.
        return {}  # The work is done, and losing the scheduler now should not hide that.


def _own_peak_memory() -> int:
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    if sys.platform == "linux":
        # Not getrusage, which here starts from the size of the parent process.
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
