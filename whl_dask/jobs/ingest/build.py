"""Structure files in, a new version of a store out."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from whl_dask.errors import ParameterError
from whl_dask.features.whl.parameters import Parameters
from whl_dask.files.inputs import find_inputs
from whl_dask.jobs.ingest import sources
from whl_dask.jobs.ingest.choosing import Features, as_list, choose_sets
from whl_dask.jobs.ingest.report import BuildReport
from whl_dask.jobs.ingest.scanning import is_file
from whl_dask.jobs.ingest.sources import Claim
from whl_dask.jobs.ingest.update import Update, merge
from whl_dask.jobs.progress import Progress
from whl_dask.jobs.workers import Workers
from whl_dask.store.format import catalog
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.format.proteins import Protein
from whl_dask.store.format.records import Source, text_to_path
from whl_dask.store.write import recovery
from whl_dask.store.write.writer import open_writer
from whl_dask.structure.io.reading import check_b_column

if TYPE_CHECKING:
    from distributed import Client


def build(
    inputs: str | Path | Sequence[str | Path],
    store: StoreLike,
    *,
    features: "Features | None" = None,
    client: "Client | None" = None,
    workers: int | None = None,
    parameters: Parameters | Mapping[str, Any] | None = None,
    ids: Sequence[str] | None = None,
    chains: Sequence[str] | None = None,
    b_column: str = "auto",
    tables: str | Path | Sequence[str | Path] = (),
    progress: Progress | None = None,
) -> BuildReport:
    """Add proteins to a store, creating it if need be, and compute only what it lacks.

    A protein or a feature set that fails is listed in the report and stops no other. No protein is
    ever dropped, and no version is published unless the table changes.

    Parameters
    ----------
    inputs
        Structure files, folders and glob patterns.
    store
        A folder or an fsspec URL that the client and every worker can reach.
    features
        Feature sets: decorated functions, or text as for ``--features``. A new store gets exactly
        these, by default ``whl`` and ``extras``. An existing store gains them for all its proteins.
    client
        The cluster that does the work. By default a local one is started, and closed afterwards.
    workers
        The number of processes in that local cluster. By default, one per core.
    parameters
        Those of the spectra: a `Parameters`, or a dict with some of its fields. The others are the
        store's own, or the defaults when the spectra are first added.
    ids
        Keep only the proteins that match these entries, in this order.
    chains
        Keep only these chains.
    b_column : {"auto", "b-factor", "plddt"}
        What the B column of these files holds. By default, each file's header and values decide.
    tables
        Per-residue tables to attach: CSV files, or folders with one for each protein.
    progress
        Called with the name of a stage, the amount of it that is done, and its total.

    Raises
    ------
    StoreError
        If the folder is not a store, has other parameters or a newer format, or has a writer.
    ParameterError
        If a feature set cannot be found, or its variables clash with those of another.
    """
    inputs = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if isinstance(chains, str):
        chains = [chain.strip() for chain in chains.split(",")]
    if isinstance(ids, str):
        raise ParameterError("ids must be a list of ids, not one string")
    check_b_column(b_column)
    # Each is read more than once, which would leave an iterator empty.
    ids = None if ids is None else list(ids)
    chains = None if chains is None else list(chains)
    attached = sources.checked_tables([tables] if isinstance(tables, str | os.PathLike) else tables)
    found = find_inputs(inputs, ids)
    if not found.files and not found.problems:
        raise ParameterError("there is nothing to build: the inputs or the ids are empty")

    location = Location.of(store)
    given = asdict(parameters) if isinstance(parameters, Parameters) else parameters
    choose = partial(choose_sets, location, as_list(features), given, has_tables=bool(attached))
    # A mistyped request or input should not leave an empty store behind.
    choose()
    if not found.files and not catalog.is_store(location):
        return BuildReport(store=str(location), failed=len(found.problems), failures=found.problems)

    with Workers(client, workers, progress) as cluster, open_writer(location) as writer:
        before = recovery.recorded_inputs(location, if_lost=True)
        earlier = before.sources if before else []
        choice = choose(has_tables=bool(attached) or any(source.tables for source in earlier))
        update = Update(writer, choice, cluster)
        paths = sources.recordable_paths(inputs)
        source = Source(
            paths=paths, ids=ids, chains=chains or None, b_column=b_column, tables=attached or None
        )
        folders = [*(before.folders if before else []), *sources.required_folders(paths)]
        # First, so that a refresh can finish this build if it is interrupted.
        writer.record(choice.inputs([*(s for s in earlier if s != source), source], folders))

        recorded = sources.find_recorded(earlier).claims
        stored = {protein.protein_id: protein for protein in writer.proteins}
        claims = {
            name: _with_own(
                Claim(path, chains, b_column, attached), stored.get(name), recorded.get(name, [])
            )
            for name, path in found.files.items()
        }
        # Stored proteins that are not among the inputs gain new sets too.
        for name, protein in stored.items():
            if any(map(update.scanner.needs_file, update.scanner.lacks(protein, retry=False))):
                claims |= {name: recorded[name]} if name in recorded and name not in claims else {}
        scanned = update.scan(claims)
        refused = {problem.source for problem in scanned.problems}
        usable = {name for name, path in found.files.items() if str(path) not in refused}
        read = [protein for protein in scanned.proteins if protein.protein_id in usable]
        if not read:
            writer.record(before)
        replaced = (stored[p.protein_id] for p in read if p.protein_id in stored)
        notes = [*choice.notes, *sources.detached(recorded, claims, replaced)]
        wanted = merge(writer.proteins, read, reorder=ids is not None)
        return update.finish(wanted, read, [*found.problems, *scanned.problems], notes)


def _with_own(claim: Claim, stored: Protein | None, recorded: Sequence[Claim]) -> list[Claim]:
    """The files of an id. While a stored protein's own file exists, no other takes its place."""
    # A refresh will take the id's tables from these, if this build attaches none.
    others = [other for other in recorded if other.tables and other.path != claim.path]
    if (
        stored
        and not is_file(stored.source, claim.path)
        and os.path.exists(text_to_path(stored.source))
    ):
        own = (other for other in recorded if is_file(stored.source, other.path))
        others.append(next(own, replace(claim, path=Path(text_to_path(stored.source)), tables=())))
    return [claim, *{other.path: other for other in others}.values()]
