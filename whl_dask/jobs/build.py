"""Structure files in, a new version of a store out."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from distributed import Client

from whl_dask.errors import ParameterError
from whl_dask.jobs.cluster import Progress, map_unordered, peak_memory
from whl_dask.jobs.scanning import merge, recordable_paths, scan
from whl_dask.jobs.solving import find_work, solve_work
from whl_dask.protein.inputs import Problem, find_inputs
from whl_dask.protein.parameters import Parameters
from whl_dask.store.assembly import Chunk
from whl_dask.store.location import Location, StoreLike
from whl_dask.store.records import Source
from whl_dask.store.variables import Protein
from whl_dask.store.writing import Writer, open_writer


@dataclass(frozen=True, kw_only=True)
class BuildReport:
    """What a build did.

    Attributes
    ----------
    store
        The store's absolute path or URL.
    computed, reused, failed
        How many of the given proteins needed solving, needed none, and could not be done.
    version
        The store's newest version, or None if it has none.
    published
        Whether this build made that version.
    proteins, atoms
        The size of that version.
    seconds
        Wall time, without starting the cluster.
    peak_memory
        The most resident memory that each worker has held, in bytes, by its address.
    failures
        The cause of each failure.
    b_factor_notes
        Why B-factors are missing, by id, for the proteins that this build added or changed.
    """

    store: str
    computed: int
    reused: int
    failed: int
    version: int | None
    published: bool
    proteins: int
    atoms: int
    seconds: float
    peak_memory: dict[str, int]
    failures: list[Problem]
    b_factor_notes: dict[str, str]


def build(
    inputs: str | Path | Sequence[str | Path],
    store: StoreLike,
    *,
    client: Client,
    parameters: Parameters | None = None,
    ids: Sequence[str] | None = None,
    chains: Sequence[str] | None = None,
    progress: Progress | None = None,
) -> BuildReport:
    """Add proteins to a store, creating it if need be, and solve only what it lacks.

    A protein that fails is listed in the report and stops no other. No protein is ever dropped,
    and no version is published unless the table changes.

    Parameters
    ----------
    inputs
        Structure files, folders and glob patterns.
    store
        A folder or an fsspec URL that the client and every worker can reach.
    client
        The cluster that does the work.
    parameters
        By default the store's own, or the defaults for a new store.
    ids
        Keep only the proteins that match these entries, in this order.
    chains
        Keep only these chains.
    progress
        Called with the name of a stage, the amount of it that is done, and its total.

    Raises
    ------
    StoreError
        If the folder is not a store, has other parameters or a newer format, or has a writer.
    """
    started = time.perf_counter()
    inputs = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if isinstance(chains, str):
        chains = [chain.strip() for chain in chains.split(",")]
    if isinstance(ids, str):
        raise ParameterError("ids must be a list of ids, not one string")
    found = find_inputs(inputs, ids)
    if not found.files and not found.problems:
        raise ParameterError("there is nothing to build: the inputs or the ids are empty")
    progress = progress or (lambda stage, done, total: None)

    with open_writer(Location.of(store), parameters) as writer:
        stored, version = writer.proteins, writer.version
        read, unreadable = scan(writer, found.files, chains, progress)
        if read:
            writer.record(
                Source(
                    paths=recordable_paths(inputs),
                    ids=None if ids is None else list(ids),
                    chains=list(chains) if chains else None,
                )
            )
        complete, computed, unsolved = _solve(client, writer, read, progress)
        proteins = merge(stored, complete, reorder=ids is not None)
        if proteins != stored:
            version = writer.publish(proteins, partial(_map_chunks, client, progress))

    failures = [*found.problems, *unreadable, *unsolved]
    unchanged = set(stored)
    return BuildReport(
        store=str(writer.location),
        computed=computed,
        reused=len(complete) - computed,
        failed=len(failures),
        version=version.version if version else None,
        published=proteins != stored,
        proteins=len(proteins),
        atoms=sum(protein.atoms for protein in proteins),
        seconds=time.perf_counter() - started,
        peak_memory=peak_memory(client),
        failures=failures,
        b_factor_notes={
            protein.protein_id: protein.b_factor_note
            for protein in complete
            if protein.b_factor_note and protein not in unchanged
        },
    )


def _solve(
    client: Client, writer: Writer, proteins: list[Protein], progress: Progress
) -> tuple[list[Protein], int, list[Problem]]:
    """The proteins that are now ready to publish, how many were solved, and those that failed."""
    published = {(protein.atoms_key, protein.spectra_key) for protein in writer.proteins}
    fresh = [p for p in proteins if (p.atoms_key, p.spectra_key) not in published]
    work = find_work(client, writer.location, writer.parameters, fresh)
    causes = solve_work(client, writer.location, writer.parameters, work, progress)
    failed = {
        p.protein_id: Problem(p.protein_id, p.source, f"{p.source}: {causes[p.spectra_key]}")
        for p in fresh
        if p.spectra_key in causes
    }
    complete = [protein for protein in proteins if protein.protein_id not in failed]
    return complete, len(work) - len(causes), list(failed.values())


def _map_chunks(
    client: Client,
    progress: Progress,
    write: Callable[[Chunk], dict[str, str]],
    chunks: list[Chunk],
) -> Iterator[dict[str, str]]:
    progress("Publishing", 0, len(chunks))
    for done, (_, checksums) in enumerate(map_unordered(client, "assemble", write, chunks), 1):
        progress("Publishing", done, len(chunks))
        yield checksums
