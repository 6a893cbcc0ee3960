"""The tasks that are under way on a cluster, and how many more it should be given."""

import asyncio
import queue
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self
from weakref import WeakSet

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future
from distributed.comm.core import CommClosedError

from whl_dask.jobs.needs import Needs
from whl_dask.jobs.vetting import Vetting, refusal
from whl_dask.jobs.watch import TICK, Watch, in_background

#: The clients of the local clusters that we started, which never grow.
FIXED: WeakSet[Client] = WeakSet()

#: Limits on the backlog that is kept only to make an adaptive cluster grow.
_MOST_PER_THREAD, _MOST_BYTES = 64, 2**27


@dataclass(frozen=True)
class Finished:
    """A task's key, and its value or else its error. `is_own` unless the error is Dask's."""

    key: Any
    value: Any = None
    error: BaseException | None = None
    is_own: bool = False

    def result(self) -> Any:
        """The value, or raise the error."""
        if self.error:
            raise self.error
        return self.value


class Pool:
    """Use as a context manager, which gives up the tasks that are left.

    With `needs`, the scheduler and every worker are checked, and no task runs on an unfit worker.
    """

    def __init__(self, client: Client, needs: Needs | None) -> None:
        self._client = client
        self._vetting = Vetting(client, needs) if needs else None
        self._running: dict[Any, tuple[Future[Any], int]] = {}
        self._bytes = 0
        self._finished: queue.SimpleQueue[Finished] = queue.SimpleQueue()
        self._recent: deque[float] = deque()
        self._horizon = 2 * parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))

    def __enter__(self) -> Self:
        require_connection(self._client)
        self._watch = Watch(self._client, self._vetting)
        try:
            while not self._watch.has_begun.wait(TICK):
                self._look()
            self._look()
        except BaseException:
            self._watch.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._watch.close()
        self.drop(list(self._running))

    def __len__(self) -> int:
        return len(self._running)

    @property
    def threads(self) -> int:
        """How many tasks the cluster can run at once just now; 1 while it has no workers."""
        return max(1, self._watch.threads)

    def has_room(self, per_thread: int) -> bool:
        """Whether to submit more, where each thread should have so many tasks.

        Dask adds workers while the scheduler holds more than its target duration of work for each
        thread. So a cluster that may grow is given as many tasks as it finished in twice that time.
        """
        if len(self) < per_thread * self.threads:
            return True
        while self._recent and self._recent[0] < time.monotonic() - self._horizon:
            self._recent.popleft()
        backlog = min(len(self._recent), _MOST_PER_THREAD * self.threads)
        return self._client not in FIXED and len(self) < backlog and self._bytes < _MOST_BYTES

    def submit(
        self, name: str, function: Callable[[Any], Any], item: Any, priority: int = 0
    ) -> Any:
        """Start ``function(item)``, and give the task's key. Higher priorities run first."""
        key = f"{name}-{uuid.uuid4().hex}"
        size, call = 0, (function, item)
        if self._vetting:
            size, wrapped = self._vetting.wrap(partial(function, item))
            call = wrapped()
        with self._sending():
            self._add(self._client.submit(*call, key=key, priority=priority), size)
        return key

    def submit_blocks(
        self,
        set_up: Callable[[], Any],
        function: Callable[[Any, range], Any],
        blocks: Sequence[range],
        priority: int,
    ) -> list[Any]:
        """Start a set-up, and a call with its result for each block. The set-up ends with them."""
        assert self._vetting
        token = uuid.uuid4().hex
        options: dict[str, Any] = {"priority": priority, "fifo_timeout": "0 ms"}
        size, first = self._vetting.wrap(set_up)
        _, each = self._vetting.wrap(function)
        keys = [(f"block-{token}", block.start) for block in blocks]
        ahead: dict[str, Any] = {"key": f"prepare-{token}"}
        if self._client not in FIXED:
            # Dask counts no block as work until its set-up is done, so set-ups go first. A key with
            # a group of its own is not held back in the scheduler's queue.
            ahead = {"key": (f"prepare-{token}", 0), "priority": priority + 10**9}
        with self._sending():
            prepared = self._client.submit(*first(), **options | ahead)
            (call, *_), *columns = zip(*(each(prepared, block) for block in blocks), strict=True)
            for future in self._client.map(call, *columns, key=keys, **options):
                self._add(future, size // len(blocks))
        return keys

    def drop(self, keys: Sequence[Any]) -> None:
        """Give up some tasks."""
        for key in keys:
            if key in self._running:
                future, size = self._running.pop(key)
                self._bytes -= size
                # Dask fetches finished results in one request, which must not lose one halfway.
                if not future.done():
                    future.release()

    def collect(self) -> Iterator[Finished]:
        """The tasks that have ended, after a short wait for one. The cluster may grow meanwhile.

        Raises
        ------
        WhlError
            If a worker is unfit, or none has come in time.
        """
        ready = []
        with suppress(queue.Empty):
            ready.append(self._finished.get(timeout=TICK))
            ready += [self._finished.get_nowait() for _ in range(self._finished.qsize())]
        self._look()
        for finished in ready:
            if unfit := refusal(finished.error):
                raise unfit
            if finished.key in self._running:
                self.drop([finished.key])
                if self._client not in FIXED:
                    self._recent.append(time.monotonic())
                yield finished

    def _look(self) -> None:
        require_connection(self._client)
        self._watch.look()

    def _add(self, future: "Future[Any]", size: int) -> None:
        in_background(self._client, self._fetch(future))
        self._running[future.key] = future, size
        self._bytes += size

    async def _fetch(self, future: "Future[Any]") -> None:
        """On the client's loop, since a result that is lost with its worker must be waited for."""
        try:
            self._finished.put(Finished(future.key, await future))
        except asyncio.CancelledError:
            self._finished.put(Finished(future.key, None, CancelledError()))
        except GeneratorExit:
            raise
        except BaseException as error:
            self._finished.put(Finished(future.key, None, error, future.status == "error"))
        future.release()

    @contextmanager
    def _sending(self) -> Iterator[None]:
        """For tasks that hold large files. Dask advises `scatter`, but a death loses that data."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
        # A client keeps its last thousand messages for debugging, which would be up to 1 GB.
        getattr(self._client.scheduler_comm, "recent_message_log", []).clear()


def require_connection(client: Client) -> None:
    """Fail now, where a request would first wait half a minute for a dead scheduler."""
    if client.status != "running":
        raise CommClosedError
