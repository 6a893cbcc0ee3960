"""Train the networks of some folds on a cluster: one Dask task for each epoch of each fold."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from distributed import Client

from whl_dask.jobs.cluster import Progress, map_unordered, one_blas_thread
from whl_dask.jobs.needs import Needs
from whl_dask.learn.folds import Split
from whl_dask.learn.network.checkpoints import Checkpoint, Course
from whl_dask.learn.network.examples import Example
from whl_dask.learn.network.inputs import Singles
from whl_dask.learn.network.model import Member
from whl_dask.learn.network.recipe import recipe_for
from whl_dask.learn.settings import Settings
from whl_dask.store.query.reading import open_proteins
from whl_dask.store.query.selection import Table


def course_of(
    table: Table, settings: Settings, split: Split, clusters: Mapping[str, str] | None
) -> Course:
    """The training that some settings and their split stand for."""
    proteins = open_proteins(table.location, table.version.version)
    firsts = np.unique(split.protein, return_index=True)[1]
    chosen = proteins.isel(
        {
            proteins["start"].dims[0]: proteins["stop"].values.searchsorted(
                split.rows[firsts], "right"
            )
        }
    )
    columns = ("protein_id", "start", "stop", "resolution", "r_value")
    ids, starts, stops, *facts = (chosen[name].values.tolist() for name in columns)
    groups = [clusters[name] for name in ids] if clusters else ids
    sizes = Counter(groups)
    relatives = [sizes[group] for group in groups]
    examples = map(
        Example, map(range, starts, stops), split.fold[firsts].tolist(), relatives, *facts
    )
    return Course(table, settings.label, list(examples), recipe_for(settings), settings.seed)


def trained_members(
    course: Course,
    kept: Mapping[int, bytes],
    keep: Callable[[int, bytes], None],
    client: Client,
    progress: Progress,
) -> dict[int, Member]:
    """Train some folds to the end, from the checkpoints that were `kept` of them.

    A fold whose checkpoint is empty or damaged starts again. `keep` is given each new one.
    """
    states = {fold: Checkpoint.decode(content) for fold, content in kept.items()}
    steps, task = course.recipe.epochs + 1, partial(_advance, course)

    def done(fold: int) -> int:
        return state.epochs + 1 if (state := states[fold]) else 0

    progress("Training networks", sum(map(done, states)), steps * len(states))
    while waiting := [(fold, states[fold]) for fold in states if done(fold) < steps]:
        for (fold, _), state in map_unordered(client, "epoch", task, waiting, needs=_needs(course)):
            states[fold] = state
            keep(fold, state.encode())
            progress("Training networks", sum(map(done, states)), steps * len(states))
    return {fold: state.member for fold, state in states.items() if state}


def held_out(
    course: Course, members: Mapping[int, Member], views: Sequence[str], client: Client
) -> Iterator[tuple[int, dict[Example, Singles]]]:
    """Each fold with what `Course.held_out` gives for it, in any order."""
    task, items = partial(_held_out, course, views), members.items()
    for (fold, _), estimates in map_unordered(
        client, "held-out", task, items, needs=_needs(course)
    ):
        yield fold, estimates


def _needs(course: Course) -> Needs:
    return Needs.to_read(course.table.location, course.table.version, "torch")


def _advance(course: Course, item: tuple[int, Checkpoint | None]) -> Checkpoint:
    with one_blas_thread:
        return course.advance(*item)


def _held_out(
    course: Course, views: Sequence[str], item: tuple[int, Member]
) -> dict[Example, Singles]:
    with one_blas_thread:
        return course.held_out(*item, views)
