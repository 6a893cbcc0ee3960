"""Compute the sets that work in blocks: a set-up task per protein, then blocks of residues.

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
from whl_dask.features.computing import compute_block, prepare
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
    """Compute and store every block, starting with the largest proteins.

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
    while waiting or running:
        if done != shown:
            progress(shown := done, total)
        # Each protein holds its set-up in memory. One per thread lets all threads prepare at once,
        # and more are started only when so few blocks are left that threads would soon stand idle.
        while waiting and (len(running) < pool.threads or pool.has_room(2)):
            item = waiting.popleft()
            try:
                running[item.part] = _submit(pool, context, item, priority=len(waiting))
            except InputError as error:
                failures[item.part] = str(error)
                done += sum(map(len, item.result.blocks))
            else:
                owners |= dict.fromkeys(running[item.part], item)
        for finished in pool.collect() if running else ():
            item = owners[finished.key]
            blocks = running[item.part]
            if (cause := _take(finished, item.result)) is None:
                item.result.blocks.remove(blocks[finished.key])
            else:
                failures[item.part] = cause
                pool.drop(list(blocks))
            for settled in [finished.key] if cause is None else list(blocks):
                done += len(blocks.pop(settled))
                del owners[settled]
            if not blocks:
                del running[item.part]
    if total:
        progress(done, total)
    return failures


def _submit(pool: Pool, context: Context, work: Work, priority: int) -> dict[Any, range]:
    """Submit one protein, and give its blocks by their tasks' keys."""
    shared, blocks = (context.location, context.sets[work.name]), work.result.blocks
    set_up = partial(_prepare, *shared, work.protein, work.upload())
    keys = pool.submit_blocks(set_up, partial(_compute, *shared, work.part), blocks, priority)
    return dict(zip(keys, blocks, strict=True))


def _take(finished: Finished, result: Result) -> str | None:
    """Note a block's shapes, or say why it failed. Raises what is no fault of the protein."""
    try:
        result.shapes.append(finished.result())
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
    location: Location, shipped: Shipped, part: str, prepared: Parcel, block: range
) -> Shapes:
    with one_blas_thread, naming_absent_modules():
        values = compute_block(shipped.load(), prepared.open(), block)
    parts.write_part(location, part, values, block)
    return shapes_of(values)
