"""What the commands share: options, messages and the handling of errors."""

import errno
import io
import json
import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import click

from whl_dask.errors import WhlError
from whl_dask.jobs.progress import WORKER_TIMEOUT

F = TypeVar("F", bound=Callable[..., Any])

_FEW = 10

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object on standard output."
)

b_column_option = click.option(
    "--b-column",
    type=click.Choice(["auto", "b-factor", "plddt"]),
    default="auto",
    help="What the B column holds.  [default: the header and the values decide]",
)


def cluster_options(command: F) -> F:
    """Add the arguments of `jobs.cluster.connect`, and ``--worker-timeout``."""
    command = click.option(
        "--worker-timeout",
        type=click.FloatRange(min=0),
        metavar="SECONDS",
        callback=_limit_waiting,
        expose_value=False,
        help="Give up once the cluster has had no worker for so long.  [default: wait]",
    )(command)
    command = click.option(
        "--scheduler", metavar="ADDRESS", help="Use this running Dask scheduler instead."
    )(command)
    return click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Worker processes to start here.  [default: one per core]",
    )(command)


def _limit_waiting(context: click.Context, option: click.Parameter, seconds: float | None) -> None:
    if seconds is not None:
        import dask

        if math.isnan(seconds):
            raise click.BadParameter("it must be a number of seconds")
        context.with_resource(dask.config.set({WORKER_TIMEOUT: seconds}))


def given_cluster(workers: int | None, scheduler: str | None) -> AbstractContextManager[Any]:
    """A client of the scheduler. With none it gives None, and the job starts workers as needed."""
    if scheduler is None:
        return nullcontext()
    from whl_dask.jobs.cluster import connect

    return connect(workers, scheduler)


def features_option(meaning: str) -> Callable[[F], F]:
    """Add ``--features``, with the command's own sentence on what it does."""
    return click.option(
        "--features",
        metavar="SET,SET",
        multiple=True,
        help="Feature sets: names from `whl-dask features`, module:function, or "
        f"SECOND_NAME=SET(parameter=value). {meaning}",
    )


class Commands(click.Group):
    """A group whose commands end in one line, not a traceback, when the fault is not a bug."""

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            # Spell out an id that the locale cannot show, as standard error does.
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with _exit_on_sigterm():
                return super().invoke(ctx)
        except WhlError as error:
            raise click.ClickException(one_line(str(error))) from error
        except OSError as error:
            if error.errno == errno.EPIPE:
                raise  # As in `whl-dask info STORE | head`, which click ends quietly.
            named = error.filename is not None and error.strerror
            message = f"{error.filename}: {error.strerror}" if named else str(error)
            raise click.ClickException(one_line(message or type(error).__name__)) from error


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Unwind on SIGTERM as on Ctrl-C, so that a cluster we started is shut down."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def one_line(text: str) -> str:
    """Spell out line breaks and control characters, such as a file's name may hold."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def tell(message: str) -> None:
    """Print one line of plain text on standard error."""
    click.echo(one_line(message), err=True)


def tell_some(label: str, messages: Sequence[str]) -> None:
    """Print the first few of what may be thousands of like messages."""
    for message in messages[:_FEW]:
        tell(f"{label}: {message}")
    if len(messages) > _FEW:
        tell(f"{label}: {len(messages) - _FEW:,} more like these; --json lists them all")


def listed(items: Sequence[object], most: int = _FEW) -> str:
    """Such as "a, b" and "a, b and 3 more", on one line."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return one_line(", ".join(map(str, items[:most]))) + more


def by_note(notes: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """The proteins that each note is about, from the notes on each protein."""
    names: dict[str, list[str]] = {}
    for name, own in notes.items():
        for note in own:
            names.setdefault(note, []).append(name)
    return names


def print_json(document: Mapping[str, Any]) -> None:
    """Print strict JSON on standard output: NaN and infinity become null."""
    click.echo(json.dumps(_finite(document), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def counted(number: int, noun: str) -> str:
    """Such as "1 protein" and "3,460 proteins"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
