"""Show a job's progress on standard error: bars in a terminal, and lines in a log."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from whl_dask.cli.common import tell
from whl_dask.jobs.progress import WAITING_LOG, Progress

if TYPE_CHECKING:
    from rich.console import Console

#: Seconds between the lines that give the time left.
INTERVAL = 60.0


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """Give a function of (stage, done, total), and meanwhile say what the job is waiting for."""
    from rich.console import Console

    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    with _telling_of_waits(), _bars(console) if console.is_interactive else _lines() as update:
        yield update


class _Teller(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"{record.getMessage()}.")


@contextmanager
def _telling_of_waits() -> Iterator[None]:
    log, handler = logging.getLogger(WAITING_LOG), _Teller()
    log.addHandler(handler)
    log.propagate = False
    try:
        yield
    finally:
        log.propagate = True
        log.removeHandler(handler)


@contextmanager
def _bars(console: "Console") -> Iterator[Progress]:
    from rich import progress

    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        redirect_stdout=False,
        speed_estimate_period=600,
    )
    stages: dict[str, progress.TaskID] = {}

    def update(stage: str, done: int, total: int) -> None:
        if stage not in stages:
            stages[stage] = bars.add_task(stage, total=total)
        bars.update(stages[stage], completed=done, total=total)

    with bars:
        yield update


@dataclass
class _Stage:
    """`first` is what was done at the start, as in a resumed run."""

    name: str
    began: float
    first: int
    done: int
    total: int

    def describe(self, now: float) -> str:
        if self.done >= self.total:
            return f"Still working. The last stage to finish was: {self.name}"
        line = f"{self.name}: {self.done:,}/{self.total:,} after {_span(now - self.began)}"
        if self.done == self.first:
            return f"{line}, time left unknown"
        left = (now - self.began) * (self.total - self.done) / (self.done - self.first)
        return f"{line}, about {_span(left)} left"


@contextmanager
def _lines() -> Iterator[Progress]:
    """One line per tenth of a stage, and one by the clock, since a single task can take hours."""
    tenths: dict[str, int] = {}
    latest: list[_Stage] = []
    finished = threading.Event()

    def update(stage: str, done: int, total: int) -> None:
        if not latest or latest[0].name != stage or done < latest[0].done:
            latest[:] = [_Stage(stage, time.monotonic(), done, done, total)]
        latest[0].done, latest[0].total = done, total
        if total and 10 * done // total > tenths.get(stage, 0):
            tenths[stage] = 10 * done // total
            tell(f"{stage}: {done:,}/{total:,}")

    def keep_telling() -> None:
        while not finished.wait(INTERVAL):
            tell(latest[0].describe(time.monotonic()) if latest else "Still starting")

    clock = threading.Thread(target=keep_telling, name="whl-dask-progress", daemon=True)
    clock.start()
    try:
        yield update
    finally:
        finished.set()
        clock.join()


def _span(seconds: float) -> str:
    if seconds < 59.5:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours:,} h {minutes} min" if hours else f"{minutes} min"
