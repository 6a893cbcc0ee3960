"""The client's side of `gate`: wrap tasks in it, and put its refusals into words."""

import asyncio
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import cloudpickle
from distributed import Client

from whl_dask import _code
from whl_dask._version import __version__
from whl_dask.errors import WhlError
from whl_dask.jobs import gate
from whl_dask.jobs.needs import Needs

_SOURCE = inspect.getsource(gate)
_CALL = "(lambda names, text, given: exec(text, names) or names['run'](*given))({}, text, given)"


class UnfitError(WhlError):
    """A worker or the scheduler cannot be trusted with a run, or cannot do its part."""


class Vetting:
    """The checks of one group of tasks."""

    def __init__(self, client: Client, needs: Needs) -> None:
        if _code.has_changed():
            raise UnfitError("whl-dask was replaced while this process was running: start it again")
        self._client = client
        self._release = __version__, _code.release()
        # A task that uses a set carries it, and checks it as it loads it.
        self._checks = replace(needs, sets=()).encode()
        self._all_checks = needs.encode() if needs.sets else self._checks

    def wrap(self, function: Callable[..., Any]) -> tuple[int, Callable[..., tuple[Any, ...]]]:
        """A function's pickled size, and what makes the arguments of `Client.submit` for a call."""
        task = cloudpickle.dumps(function)
        return len(task), lambda *arguments: self._call(self._checks, task, *arguments)

    async def check_scheduler(self) -> None:
        """Raise UnfitError unless it has this release, which it needs to read our datasets."""
        try:
            await self._client.run_on_scheduler(asyncio.to_thread, *self._call(b"", b""))
        except (RuntimeError, ValueError) as error:
            # The ValueError is of a scheduler that runs no functions. It need not run ours.
            if unfit := refusal(error, "scheduler", address_of(self._client)):
                raise unfit from None

    async def check_workers(self, addresses: Sequence[str]) -> None:
        """Raise UnfitError for the first that is refused. Silent ones are left to their tasks."""
        call = self._call(self._all_checks, b"")
        answers = await self._client.run(
            asyncio.to_thread, *call, workers=list(addresses), on_error="return"
        )
        refused = [e for a in sorted(answers) if (e := refusal(answers[a], "worker", a))]
        if refused:
            more = f" ({len(refused):,} workers were refused)" if len(refused) > 1 else ""
            raise UnfitError(f"{refused[0]}{more}")

    def _call(self, *arguments: Any) -> tuple[Any, ...]:
        return eval, _CALL, None, {"text": _SOURCE, "given": [self._release, *arguments]}


def refusal(error: object, role: str = "worker", address: str = "") -> UnfitError | None:
    """What `gate.refuse` raised elsewhere as one line, or None for any other outcome."""
    if not isinstance(error, RuntimeError) or error.args[:1] != (gate.REFUSAL,):
        return None
    _, host, own_address, fault = error.args
    return unfit(host, address or own_address, fault, role)


def address_of(client: Client) -> str:
    """Where a client's scheduler is."""
    return str(getattr(client.scheduler, "address", ""))


def unfit(host: str, address: str, fault: str, role: str = "worker") -> UnfitError:
    """The error for a process at an address."""
    return UnfitError(f"the {role} on {host} ({address}) {fault}")
