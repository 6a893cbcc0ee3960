"""Follow a cluster while tasks are under way: its size, its new workers, and its silences."""

import asyncio
import logging
import threading
import time
from collections.abc import Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from whl_dask.errors import ParameterError, WhlError
from whl_dask.jobs.progress import WAITING_LOG, WORKER_TIMEOUT
from whl_dask.jobs.vetting import UnfitError, Vetting, address_of
from whl_dask.store.write.locking import AGAIN

log = logging.getLogger(WAITING_LOG)

#: Seconds between two looks at the cluster.
TICK = 0.5
#: After so many seconds with no worker, or no answer from the scheduler, the user is told.
_NO_WORKERS, _NO_ANSWER, _REMINDER = 5.0, 30.0, 300.0
#: A worker that is this slow to answer is busy or dead. Its tasks carry the same checks.
_FIRST_CHECK = 10.0


class Watch:
    """Runs on the client's event loop, so that no silent process can hold up the caller.

    Attributes
    ----------
    threads
        How many tasks the cluster can run at once, which may be 0.
    has_begun
        Set once the size is known, and the workers that were there have been checked.
    """

    def __init__(self, client: Client, vetting: Vetting | None) -> None:
        self.threads = 0
        self.has_begun = threading.Event()
        self._client, self._vetting, self._timeout = client, vetting, _timeout()
        self._address = address_of(client)
        self._fault: BaseException | None = None
        self._answered = self._staffed = time.monotonic()
        self._told = -_REMINDER
        self._checks: set[asyncio.Task[None]] = set()
        self._job = in_background(client, self._noting_faults(self._follow()))

    def close(self) -> None:
        """Stop following."""
        with suppress(RuntimeError):  # The loop has ended with its client.
            self._job.cancel()

    def look(self) -> None:
        """Raise for an unfit worker or a wait that is too long, and say what is waited for."""
        if self._fault:
            raise self._fault
        now = time.monotonic()
        if now - self._answered > _NO_WORKERS:
            what = f"an answer from the Dask scheduler at {self._address}"
            # One that is only slow must not meet a short timeout that is meant for workers.
            self._wait(what, now - self._answered, _NO_ANSWER, least=_NO_ANSWER)
        elif not self.threads:
            what = f"a worker to join the Dask scheduler at {self._address}"
            self._wait(what, self._answered - self._staffed, _NO_WORKERS)
        else:
            self._told = -_REMINDER

    def _wait(self, what: str, seconds: float, quiet: float, least: float = 0) -> None:
        if self._timeout is not None and seconds > max(self._timeout, least):
            raise WhlError(f"gave up after waiting {seconds:.0f} s for {what}. {AGAIN}")
        if seconds >= quiet and seconds - self._told >= _REMINDER:
            self._told = seconds
            advice = "--worker-timeout sets a limit"
            limit = advice if self._timeout is None else f"the limit is {self._timeout:g} s"
            log.warning("Waiting for %s (%.0f s so far; %s)", what, seconds, limit)

    async def _follow(self) -> None:
        seen: set[str] = set()
        try:
            if self._vetting:
                await self._vetting.check_scheduler()
            while True:
                threads = await self._client.nthreads()
                self._answered = time.monotonic()
                self._staffed = self._answered if threads else self._staffed
                self.threads = sum(threads.values())
                if self._vetting and (new := sorted(threads.keys() - seen)):
                    check = asyncio.create_task(self._check(self._vetting, new))
                    self._checks.add(check)
                    check.add_done_callback(self._checks.discard)
                    if not self.has_begun.is_set():
                        await asyncio.wait([check], timeout=_FIRST_CHECK)
                        self._answered = time.monotonic()
                seen = set(threads)
                self.has_begun.set()
                await asyncio.sleep(TICK)
        finally:
            for check in list(self._checks):
                check.cancel()

    async def _check(self, vetting: Vetting, addresses: list[str]) -> None:
        try:
            # `_follow` sees whether the scheduler is gone. It may also refuse to ask workers.
            with suppress(OSError, ValueError):
                await vetting.check_workers(addresses)
        except UnfitError as error:
            self._fault = error

    async def _noting_faults(self, job: Coroutine[Any, Any, None]) -> None:
        try:
            await job
        except Exception as error:
            self._fault = self._fault or error
        finally:
            self.has_begun.set()


def in_background(client: Client, job: Coroutine[Any, Any, None]) -> Future[None]:
    """Start a coroutine on a client's event loop."""
    loop: Any = client.loop
    return asyncio.run_coroutine_threadsafe(job, loop.asyncio_loop)


def _timeout() -> float | None:
    given = dask.config.get(WORKER_TIMEOUT, None)
    try:
        return None if given is None else float(parse_timedelta(given))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise ParameterError(
            f"Dask's setting {WORKER_TIMEOUT} must be a time such as 600 or 10m, not {given!r}"
        ) from None
