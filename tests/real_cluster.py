"""Clusters whose scheduler, workers and commands are separate processes, which may be killed."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from distributed import Client


@contextmanager
def forking(*preload):
    """The warm process that the others are forks of. It also imports the modules in `preload`."""
    command = [sys.executable, Path(__file__).with_name("forker.py"), *preload]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "AWS_EC2_METADATA_DISABLED": "true"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as forker:
        yield forker


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, "it hangs"
        time.sleep(0.02)


class Cluster:
    """A scheduler, and workers that come back when killed. See forker.py.

    A `prelude` is Python that a process runs first, to make it unlike the others.
    """

    def __init__(self, forker, folder, environment, workers=2, prelude=""):
        self.forker, self.folder, self.workers, self.prelude = forker, folder, workers, prelude
        self.environment = {"TRAP": str(folder / "trap"), **environment}
        self.groups = []
        self.start()

    def start(self):
        address = self.folder / "address"
        address.write_text("")
        pid = self.fork("scheduler", address, prelude=self.prelude)
        (self.folder / "scheduler").write_text(str(pid))
        wait_until(lambda: address.read_text().endswith("\n"))
        self.address = address.read_text().strip()
        for name in ("worker", "other-worker")[: self.workers]:
            self.add_worker(name=name)
        self.client = Client(self.address, set_as_default=False)
        self.wait_for_workers(self.workers)

    def add_worker(self, prelude="", name="added-worker"):
        return self.fork("worker", self.address, self.folder / name, prelude=prelude)

    def wait_for_workers(self, count):
        wait_until(lambda: len(self.client.nthreads()) == count)

    def stop(self):
        self.client.close()
        while self.groups:
            with suppress(ProcessLookupError):
                os.killpg(self.groups.pop(), signal.SIGKILL)

    def fork(self, role, *arguments, prelude=""):
        log = self.folder / f"{role}.log"
        log.write_text("")
        request = {
            "role": role,
            "arguments": arguments,
            "log": log,
            "prelude": prelude,
            "environment": self.environment,
        }
        print(json.dumps(request, default=str), file=self.forker.stdin, flush=True)
        self.groups.append(int(self.forker.stdout.readline()))
        return self.groups[-1]

    def begin(self, *arguments, prelude=""):
        """Start whl-dask in a process of its own, and give its id."""
        return self.fork("command", self.folder / "client", *arguments, prelude=prelude)

    def printed(self):
        """What the latest command has printed so far."""
        return (self.folder / "command.log").read_text()

    def output_of(self, pid):
        """Wait for a command to end, and give all that it printed."""
        wait_until(lambda: not psutil.pid_exists(pid))
        self.groups.remove(pid)
        return self.printed()

    def command(self, *arguments, prelude=""):
        """Run whl-dask on this cluster, and give all that it printed."""
        return self.output_of(self.begin(*arguments, "--scheduler", self.address, prelude=prelude))

    def wait_for_new_worker(self, old_pid):
        wait_until(lambda: (self.folder / "worker").read_text() not in ("", old_pid))
        self.wait_for_workers(2)
