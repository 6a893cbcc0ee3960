"""Compute the sets that work in blocks: for each protein a set-up, its blocks, and their packing.

Where the store has all that a set reads, tasks carry keys and no data. What a set-up returns goes
from worker to worker, and values go to the store, so none of them passes through the client.
"""

from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial
from typing import Any

from distributed import Client, KilledWorker

from whl_dask.errors import InputError, StoreError, WhlError
from whl_dask.features.computing import FeatureError, compute_block, prepare
from whl_dask.features.variables import Shapes
from whl_dask.jobs.blas import one_blas_thread
from whl_dask.jobs.ingest.batches import KILLED
from whl_dask.jobs.ingest.parcel import Parcel
from whl_dask.jobs.ingest.parsing import Context, Result, Upload, shapes_of, structure_of
from whl_dask.jobs.ingest.shipping import AbsentModuleError, Shipped, naming_absent_modules
from whl_dask.jobs.needs import Needs
from whl_dask.jobs.pool import Finished, Pool
from whl_dask.jobs.progress import Progress
from whl_dask.store.format import parts
from whl_dask.store.format.location import Location
from whl_dask.store.format.proteins import Protein

#: Above the priority of every set-up and block, so that finished blocks never pile up.
_PACK_FIRST = 2 * 10**9


@dataclass(frozen=True)
class Work:
    """The blocks of one set and protein that no stored part covers.

    Attributes
    ----------
    result
        Gains the shapes of each block that is done, and loses that block.
    upload
        Gives the protein's file if the set needs it. Raises InputError.
    """

    name: str
    protein: Protein
    result: Result
    upload: Callable[[], Upload | None]

    @property
    def part(self) -> str:
        """Where the values go."""
        return self.result.held.part


def compute_blocks(
    client: Client, needs: Needs, context: Context, work: list[Work], progress: Progress
) -> dict[str, str]:
    """Compute, store and pack every block, starting with the largest proteins.

    A protein that Dask gives up on is tried again at the end with no other under way, and fails
    only if workers die then too.

    Returns
    -------
    dict
        Why a part failed, by its name. Its failure stops no other; a store that cannot be written,
        or a lost scheduler, raises.
    """
    work = sorted(work, key=lambda item: (-item.protein.atoms, item.protein.protein_id))
    with Pool(client, needs) as pool:
        failures = _together(pool, context, work, partial(progress, "Solving atoms"))
        suspects = [item for item in work if failures.get(item.part) == KILLED]
        for done, item in enumerate(suspects, 1):
            del failures[item.part]
            failures |= _together(pool, context, [item], lambda *_: None)
            progress("Retrying proteins one by one", done, len(suspects))
    return failures


def _together(
    pool: Pool, context: Context, work: list[Work], progress: Callable[[int, int], None]
) -> dict[str, str]:
    total = sum(len(block) for item in work for block in item.result.blocks)
    waiting = deque(work)
    running: dict[str, dict[Any, range]] = {}
    owners: dict[Any, Work] = {}
    failures: dict[str, str] = {}
    done, shown = 0, -1
    while waiting or owners:
        if done != shown:
            progress(shown := done, total)
        # Each protein holds its set-up in memory. One per thread lets all threads prepare at once,
        # and more are started only when so few blocks are left that threads would soon stand idle.
        while waiting and (len(running) < pool.threads or pool.has_room(2)):
            item = waiting.popleft()
            if not item.result.blocks:  # A retry, where only the packing was given up on.
                owners[_submit_packing(pool, context, item)] = item
                continue
            try:
                running[item.part] = _submit(pool, context, item, priority=len(waiting))
            except InputError as error:
                failures[item.part] = str(error)
                done += sum(map(len, item.result.blocks))
            else:
                owners |= dict.fromkeys(running[item.part], item)
        for finished in pool.collect() if owners else ():
            item = owners.pop(finished.key)
            if (cause := _cause(finished)) is not None:
                failures[item.part] = cause
                blocks = running.pop(item.part, {})
                pool.drop(list(blocks))
                done += sum(map(len, blocks.values()))
                for key in blocks:
                    owners.pop(key, None)
            elif item.part in running:
                block = running[item.part].pop(finished.key)
                item.result.blocks.remove(block)
                item.result.shapes.append(finished.value)
                done += len(block)
                if not item.result.blocks:
                    del running[item.part]
                    if len(block) < item.protein.atoms:
                        owners[_submit_packing(pool, context, item)] = item
    if done != shown and total:
        progress(done, total)
    return failures


def _submit(pool: Pool, context: Context, work: Work, priority: int) -> dict[Any, range]:
    """Submit one protein, and give its blocks by their tasks' keys."""
    shared, blocks = (context.location, context.sets[work.name]), work.result.blocks
    set_up = partial(_prepare, *shared, work.protein, work.upload())
    compute = partial(_compute, *shared, work.part, work.protein.atoms)
    return dict(zip(pool.submit_blocks(set_up, compute, blocks, priority), blocks, strict=True))


def _submit_packing(pool: Pool, context: Context, work: Work) -> Any:
    """It must not depend on the blocks' tasks, which Dask would run again if a worker died."""
    pack = partial(_pack, context.location, work.part)
    return pool.submit("pack", pack, work.protein.atoms, _PACK_FIRST)


def _cause(finished: Finished) -> str | None:
    """Why a task failed, if it did. Raises what is no fault of the protein."""
    try:
        finished.result()
    except (StoreError, OSError, CancelledError):
        raise
    except KilledWorker:
        return KILLED
    except WhlError as error:
        if isinstance(error, AbsentModuleError):
            error.blame_the_worker()
        return str(error)
    except Exception as error:
        if not finished.is_own:
            raise
        return f"{type(error).__name__}: {error}"
    return None


def _prepare(
    location: Location, shipped: Shipped, protein: Protein, upload: Upload | None
) -> Parcel:
    with one_blas_thread, naming_absent_modules():
        return Parcel(prepare(shipped.load(), structure_of(location, protein, upload)))


def _compute(
    location: Location, shipped: Shipped, part: str, atoms: int, prepared: Parcel, block: range
) -> Shapes:
    with one_blas_thread, naming_absent_modules():
        values = compute_block(shipped.load(), prepared.open(), block)
    if len(block) < atoms:
        parts.write_part(location, part, values, block)
    else:
        parts.write_part(location, part, values)
        parts.pack(location, part, atoms)  # Damaged blocks may have left their folder.
    return shapes_of(values)


def _pack(location: Location, part: str, atoms: int) -> None:
    try:
        parts.pack(location, part, atoms)
    except parts.BadPartError as error:
        # Only this protein fails, and the next run computes only that block.
        raise FeatureError(str(error)) from error
