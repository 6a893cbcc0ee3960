"""Starts real schedulers, workers and commands quickly, as forks of one warm process.

Reads one JSON request per line, and answers each with the id of the new process.
"""

import asyncio
import json
import os
import re
import signal
import sys
from importlib import import_module
from pathlib import Path

PRELOAD = ["dask.array", "distributed.http.routing", "rich.progress", "scipy.linalg", "s3fs"]
PRELOAD += [
    "whl_dask.cli",
    "whl_dask.features.extras.annotations",
    "whl_dask.features.whl.spectra",
    "whl_dask.jobs.ingest.blocks",
    "whl_dask.jobs.ingest.build",
    "whl_dask.store.query.reading",
    "whl_dask.jobs.ingest.refresh",
    "whl_dask.jobs.verify",
    "whl_dask.jobs.cluster",
]

#: A version's many small files would crowd out the more interesting moments to be killed at.
MINOR = re.compile(r"leases/|versions/[^/]+/(?!zarr\.json|eigenvalue/c|chain/c|proteins/start/c)")


def spring_trap(event, arguments):
    """Count the steps that put a file in place, over all processes, and kill before a chosen one.

    The file ``trap``, while it exists, holds the number of that step and the victim's process id.
    """
    if event in ("os.rename", "os.link") and not MINOR.search(str(arguments[1])):
        trap = Path(os.environ["TRAP"])
        if trap.exists():
            step, victim = trap.read_text().split()
            with trap.with_name("steps").open("ab", buffering=0) as steps:
                steps.write(b".")
                if steps.tell() == int(step):
                    os.kill(int(trap.with_name(victim).read_text()), signal.SIGKILL)


async def serve(make, address_file=None):
    async with make() as server:
        if address_file:
            Path(address_file).write_text(server.address + "\n")
        await server.finished()


def scheduler(address_file):
    from distributed import Scheduler

    options = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
    asyncio.run(serve(lambda: Scheduler(dashboard=False, **options), address_file))


def worker(address, pid_file):
    """Like a nanny, starts the worker again whenever it dies."""
    from distributed import Worker

    while os.fork():
        os.wait()
    Path(pid_file).write_text(str(os.getpid()))
    options = {"host": "127.0.0.1", "nthreads": 1, "memory_limit": 0, "dashboard": False}
    asyncio.run(serve(lambda: Worker(address, dashboard_address="127.0.0.1:0", **options)))


def command(pid_file, *arguments):
    from whl_dask.cli import main

    Path(pid_file).write_text(str(os.getpid()))
    try:
        main(arguments)
    except SystemExit as stop:
        print(f"exit code {stop.code}", file=sys.stderr)


def child(request):
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    log = os.open(request["log"], os.O_WRONLY | os.O_APPEND)
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.environ.update(request["environment"])
    sys.addaudithook(spring_trap)
    try:
        exec(request["prelude"], {})
        globals()[request["role"]](*request["arguments"])
    except BaseException:
        sys.excepthook(*sys.exc_info())
    finally:
        sys.stdout.flush()
        os._exit(0)


def main():
    for name in [*PRELOAD, *sys.argv[1:]]:
        import_module(name)
    # Killing a process loses nothing that fsync would have saved.
    os.fsync = lambda file: None
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    for line in sys.stdin:
        if pid := os.fork():
            print(pid, flush=True)
        else:
            child(json.loads(line))


if __name__ == "__main__":
    main()
