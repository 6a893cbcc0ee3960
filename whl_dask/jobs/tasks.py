"""Run tasks on a cluster without flooding it, and report its loss in one line."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from distributed import Client, KilledWorker
from distributed.comm.core import CommClosedError

from whl_dask.errors import WhlError
from whl_dask.jobs.needs import Needs
from whl_dask.jobs.pool import Finished, Pool, require_connection
from whl_dask.jobs.progress import Progress, no_progress
from whl_dask.store.write.locking import AGAIN

T = TypeVar("T")
R = TypeVar("R")


@contextmanager
def reporting_loss(client: Client | None) -> Iterator[None]:
    """Turn the many things that Dask raises when a cluster goes away into one WhlError."""
    try:
        yield
    except WhlError:
        raise
    except KilledWorker as error:
        raise WhlError(f"workers kept dying, perhaps for lack of memory. {AGAIN}") from error
    except Exception as error:
        cut_off = client is not None and client.status != "running"
        if cut_off or isinstance(error, CancelledError | CommClosedError):
            raise WhlError(f"the connection to the Dask scheduler was lost. {AGAIN}") from error
        raise


def thread_count(client: Client) -> int:
    """How many tasks the cluster can run at once just now; 1 while it has no workers."""
    require_connection(client)
    return max(1, sum(client.nthreads().values()))


def map_unordered(
    client: Client,
    name: str,
    function: Callable[[T], R],
    items: Iterable[T],
    *,
    needs: Needs | None = None,
) -> Iterator[tuple[T, R]]:
    """Yield each item with its result, with only a few tasks per thread submitted at a time.

    `needs` is internal. With it, every worker is checked first.
    """
    return _windowed(client, name, function, items, needs, Finished.result)


def map_surviving(
    client: Client, name: str, function: Callable[[T], R], items: Iterable[T], needs: Needs
) -> Iterator[tuple[T, R | None]]:
    """As `map_unordered`, but the result is None where workers kept dying."""

    def fetch(finished: Finished) -> Any:
        return None if isinstance(finished.error, KilledWorker) else finished.result()

    return _windowed(client, name, function, items, needs, fetch)


def _windowed(
    client: Client,
    name: str,
    function: Callable[[T], Any],
    items: Iterable[T],
    needs: Needs | None,
    fetch: Callable[[Finished], Any],
) -> Iterator[tuple[T, Any]]:
    running: dict[str, T] = {}
    with reporting_loss(client), Pool(client, needs) as pool:

        def collect() -> Iterator[tuple[T, Any]]:
            for finished in pool.collect():
                yield running.pop(finished.key), fetch(finished)

        for item in items:
            running[pool.submit(name, function, item)] = item
            while not pool.has_room(4):
                yield from collect()
        while running:
            yield from collect()


@dataclass(frozen=True)
class Stage:
    """A `map` that shows its progress, and runs on the cluster if there is one, in any order."""

    title: str
    client: Client | None
    progress: Progress | None
    #: Internal: what to check of every worker first.
    needs: Needs | None = None

    def __call__(self, function: Callable[[T], R], items: list[T]) -> Iterator[R]:
        if not items:
            return
        results: Iterator[R] = map(function, items)
        if self.client is not None:
            name = self.title.lower().replace(" ", "-")
            pairs = map_unordered(self.client, name, function, items, needs=self.needs)
            results = (result for _, result in pairs)
        progress = self.progress or no_progress
        progress(self.title, 0, len(items))
        for done, result in enumerate(results, 1):
            progress(self.title, done, len(items))
            yield result
