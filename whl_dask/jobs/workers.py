"""The cluster of one run: the caller's, or a local one that starts only when there is work.

Dask is imported only then, since that alone takes longer than a quick refresh.
"""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING, Any

from whl_dask.errors import ParameterError
from whl_dask.features.variables import is_whole
from whl_dask.jobs.needs import Needs
from whl_dask.jobs.progress import Progress, no_progress
from whl_dask.store.write.writer import Mapper

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)


class Workers(ExitStack):
    """Use as a context manager, which closes what it started and reports a lost cluster.

    With `may_start` false and no client, the work is done in this process.

    Attributes
    ----------
    needs
        What the tasks of `stage` need of every worker.
    """

    def __init__(
        self,
        client: "Client | None",
        count: int | None,
        progress: Progress | None,
        *,
        may_start: bool = True,
    ) -> None:
        super().__init__()
        if count is not None and client is not None:
            raise ParameterError("give a number of workers or a client, not both")
        if count is not None and not (is_whole(count) and count > 0):
            raise ParameterError(f"workers must be 1 or more, not {count}")
        self.progress = progress or no_progress
        self.needs = Needs()
        self._count, self._may_start = count, may_start
        self._began = time.perf_counter()
        self._client: Client | None = None
        if client is not None:
            self._use(client)

    def client(self) -> "Client | None":
        """The client, once the local cluster has started if there is to be one."""
        if self._client is None and self._may_start:
            before = time.perf_counter()
            from whl_dask.jobs.cluster import connect

            log.info("Starting a local cluster")
            self.enter_context(_main_hidden())
            self._use(self.enter_context(connect(self._count)))
            self._began += time.perf_counter() - before
        return self._client

    def stage(self, title: str) -> Mapper:
        """A `map` on the workers that shows its progress."""

        def run(function: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
            if items:
                from whl_dask.jobs.cluster import Stage

                yield from Stage(title, self.client(), self.progress, self.needs)(function, items)

        return run

    def seconds(self) -> float:
        """The wall time so far, without starting the cluster."""
        return time.perf_counter() - self._began

    def peak_memory(self) -> dict[str, int]:
        """As `cluster.peak_memory`, and empty if no cluster was needed."""
        if self._client is None:
            return {}
        from whl_dask.jobs.cluster import peak_memory

        return peak_memory(self._client)

    def _use(self, client: "Client") -> None:
        from whl_dask.jobs.cluster import reporting_loss

        self.enter_context(reporting_loss(client))
        self._client = client


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep new processes from running the caller's script again, which may have no main guard.

    They leave out a main module of this name. What they need of it reaches them by value.
    """
    main = sys.modules["__main__"]
    before = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before
