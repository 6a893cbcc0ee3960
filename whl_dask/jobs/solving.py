"""Compute the spectra that a store lacks: a manifold task per protein, then blocks of atoms.

Tasks carry keys, not data. Positions come from the store, a prepared manifold goes from worker
to worker, and eigenvalues go to the store, so none of them passes through the client.
"""

import uuid
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed

from whl_dask.errors import StoreError, WhlError
from whl_dask.jobs.cluster import Progress, map_unordered, one_blas_thread, thread_count
from whl_dask.protein import spectra
from whl_dask.protein.parameters import Parameters
from whl_dask.store import parts
from whl_dask.store.location import Location
from whl_dask.store.variables import Protein


@dataclass(frozen=True)
class Work:
    """The blocks of a protein's atoms that no stored part covers."""

    protein: Protein
    blocks: list[range]


def find_work(
    client: Client, location: Location, parameters: Parameters, proteins: Iterable[Protein]
) -> list[Work]:
    """What remains to be solved, largest protein first. Equal coordinates are listed once."""
    distinct: dict[str, Protein] = {}
    for protein in proteins:
        distinct.setdefault(protein.spectra_key, protein)
    survey = partial(_missing_blocks, location, parameters)
    found = map_unordered(client, "survey", survey, distinct.values())
    work = [Work(protein, blocks) for protein, blocks in found if blocks]
    return sorted(work, key=lambda item: (-item.protein.atoms, item.protein.protein_id))


def solve_work(
    client: Client, location: Location, parameters: Parameters, work: list[Work], progress: Progress
) -> dict[str, str]:
    """Solve and store every block, starting the proteins in the order given.

    Returns
    -------
    dict
        Why a protein failed, by its `spectra_key`. Its failure stops no other protein; a store
        that cannot be written, or a lost scheduler, raises.
    """
    total = sum(len(block) for item in work for block in item.blocks)
    waiting = deque(work)
    running: dict[str, dict[Future[Any], range]] = {}
    owners: dict[Future[Any], str] = {}
    failures: dict[str, str] = {}
    finished = as_completed(loop=client.loop)
    done = 0
    try:
        while waiting or running:
            progress("Solving atoms", done, total)
            threads = thread_count(client)
            while waiting and _has_room(len(running), sum(map(len, running.values())), threads):
                item = waiting.popleft()
                key = item.protein.spectra_key
                running[key] = _submit(client, location, parameters, item, priority=len(waiting))
                owners |= dict.fromkeys(running[key], key)
                finished.update(running[key])
            for future in finished.next_batch():
                key = owners.pop(future)
                if key not in running:
                    continue
                blocks = running[key]
                cause = _failure(future)
                if cause is not None:
                    failures[key] = cause
                    client.cancel(list(blocks))
                for settled in [future] if cause is None else list(blocks):
                    done += len(blocks.pop(settled))
                    settled.release()
                if not blocks:
                    del running[key]
    finally:
        for future in owners:
            future.release()
    if total:
        progress("Solving atoms", done, total)
    return failures


def _has_room(proteins: int, blocks: int, threads: int) -> bool:
    """Whether to start another protein, given the proteins and blocks that are under way.

    Each holds a manifold in memory. One per thread lets all threads prepare at once; a second
    per thread is allowed only when so few blocks are left that threads would soon stand idle.
    """
    return proteins < threads or blocks < 2 * threads


def _submit(
    client: Client, location: Location, parameters: Parameters, work: Work, priority: int
) -> dict[Future[Any], range]:
    """Submit one protein. Only its blocks refer to its manifold, which so ends with them."""
    token = uuid.uuid4().hex
    options: dict[str, Any] = {"priority": priority, "fifo_timeout": "0 ms"}
    prepared = client.submit(
        _prepare, location, work.protein.atoms_key, parameters, key=f"manifold-{token}", **options
    )
    futures = client.map(
        partial(_solve, location, work.protein.spectra_key),
        [prepared] * len(work.blocks),
        work.blocks,
        key=[(f"solve-{token}", block.start) for block in work.blocks],
        **options,
    )
    return dict(zip(futures, work.blocks, strict=True))


def _failure(future: Future[Any]) -> str | None:
    """Why a block failed, if it did. Raises what is no fault of the protein."""
    if future.status == "finished":
        return None
    if future.cancelled():
        raise WhlError("the cluster was lost. What was computed is kept: run the command again")
    try:
        future.result()
    except (StoreError, OSError):
        raise
    except KilledWorker:
        return "workers kept dying while solving it, perhaps for lack of memory"
    except WhlError as error:
        return str(error)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def _missing_blocks(location: Location, parameters: Parameters, protein: Protein) -> list[range]:
    blocks = spectra.atom_blocks(protein.atoms, parameters)
    return parts.missing_spectra(location, protein.spectra_key, blocks)


def _prepare(location: Location, atoms_key: str, parameters: Parameters) -> spectra.Prepared:
    parts.require_visible(location)
    positions = parts.read_atoms(location, atoms_key)["position"]
    with one_blas_thread:
        return spectra.prepare(positions, parameters)


def _solve(location: Location, key: str, prepared: spectra.Prepared, atoms: range) -> None:
    with one_blas_thread:
        eigenvalues = spectra.solve(prepared, atoms)
    parts.write_spectra(location, key, atoms, eigenvalues, prepared.betti0)
