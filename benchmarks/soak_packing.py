"""Aim the soak test's kills at packing, which is too brief for random moments to hit often.

The workers count the steps of all packing, and one kills before a chosen step. First it notes what
the store has of that part, which shows where the kill landed.
"""

import os
import signal
import sys
import threading
import time
from contextlib import ExitStack, suppress
from functools import wraps
from pathlib import Path
from unittest.mock import patch

import fsspec

from whl_dask.store.format import parts

#: Here "both" is the client and the worker at once, as when a local cluster or a host goes down.
VICTIMS = ("client", "worker", "scheduler", "both")
PHASES = ("before the packed file is complete", "while blocks remain", "with the folder empty")

_packing = threading.local()
_pack, _write_part = parts.pack, parts.write_part


class Aim:
    """The files by which the soak test and its workers talk."""

    def __init__(self, folder):
        self.folder = folder
        self._order, self._steps, self._hit, self._written = (
            folder / f"packing-{name}" for name in ("order", "steps", "hit", "written")
        )

    def set(self, step=0, victim="nobody"):
        """Start counting anew. No step has the number 0."""
        self._steps.write_text("")
        self._hit.write_text("")
        self._order.write_text(f"{step} {victim}")

    def steps(self):
        return self._steps.stat().st_size

    def hit(self):
        """If there was a kill: the part, the phase, and the length of `written` then."""
        return self._hit.read_text().splitlines()

    def written(self):
        """The part of each block or whole that has been computed or restored, in order."""
        return self._written.read_text().split() if self._written.exists() else []

    def note_written(self, part):
        with self._written.open("a") as file:
            print(part, file=file)

    def step(self, location, part):
        with self._steps.open("ab", buffering=0) as steps:
            steps.write(b".")
            number = steps.tell()
        step, _, victim = self._order.read_text().partition(" ")
        if str(number) != step:
            return
        folder = parts._folder(part)
        phase = location.exists(parts._file(part, None)) and (1 if location.names(folder) else 2)
        self._hit.write_text(f"{part}\n{PHASES[phase]}\n{len(self.written())}\n")
        if victim != "worker":
            name = "scheduler" if victim == "scheduler" else "client"
            with suppress(ProcessLookupError):
                os.kill(int((self.folder / name).read_text()), signal.SIGKILL)
        if victim in ("worker", "both"):
            os.kill(os.getpid(), signal.SIGKILL)
        # The worker goes on packing later, while the store is being checked or the next run begins.
        time.sleep(0.25 * (number % 8))


def _aim():
    return Aim(Path(os.environ["TRAP"]).parent)


def _step():
    if current := getattr(_packing, "current", None):
        _packing.current = None  # The step's own files are no steps.
        _aim().step(*current)
        _packing.current = current


def _on_event(event, arguments):
    is_staging = event == "open" and str(arguments[0]).endswith(".partial")
    if is_staging or event in ("os.rename", "os.remove", "os.rmdir"):
        _step()


def _stepping(function):
    return lambda *arguments: (_step(), function(*arguments))[1]


@wraps(_pack)
def pack(location, part, atoms):
    with ExitStack() as stack:
        for name in () if location.is_local else ("pipe_file", "rm_file"):
            s3 = fsspec.url_to_fs(location.root)[0]
            stack.enter_context(patch.object(s3, name, _stepping(getattr(s3, name))))
        stack.callback(setattr, _packing, "current", None)
        _packing.current = location, part
        _pack(location, part, atoms)


@wraps(_write_part)
def write_part(location, part, *arguments):
    _aim().note_written(part)
    _write_part(location, part, *arguments)


def install():
    """For the processes of the cluster, and not the soak test's own."""
    parts.pack, parts.write_part = pack, write_part
    sys.addaudithook(_on_event)
