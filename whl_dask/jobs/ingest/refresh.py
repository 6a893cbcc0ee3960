"""Bring a store up to date with the inputs of its builds."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from whl_dask.errors import ParameterError, StoreError
from whl_dask.features.registry import ATTACHED
from whl_dask.features.requests import split_list
from whl_dask.jobs.ingest.choosing import Features, as_list, choose_sets
from whl_dask.jobs.ingest.report import BuildReport
from whl_dask.jobs.ingest.sources import detached, find_recorded, require_folders, without
from whl_dask.jobs.ingest.update import Update, merge
from whl_dask.jobs.progress import Progress
from whl_dask.jobs.workers import Workers
from whl_dask.store.format import catalog, parts
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.format.proteins import Protein
from whl_dask.store.format.records import RecordedInputs
from whl_dask.store.format.variables import BASE
from whl_dask.store.write import recovery
from whl_dask.store.write.writer import Writer, open_writer

if TYPE_CHECKING:
    from distributed import Client


def refresh(
    store: StoreLike,
    *,
    features: "Features | None" = None,
    drop_features: str | Sequence[str] = (),
    client: "Client | None" = None,
    workers: int | None = None,
    prune: bool = False,
    forget: str | Path | Sequence[str | Path] = (),
    quick: bool = False,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> BuildReport:
    """Rescan a store's recorded inputs, compute what is new or changed, and repair any damage.

    Files are judged by their content. No version is published unless the table changes or the
    newest one is damaged.

    Parameters
    ----------
    store
        A folder or an fsspec URL that the client and every worker can reach.
    features
        Feature sets to add, as for `build`. Also give here a stored set that cannot be imported,
        such as one from a notebook.
    drop_features
        The names of sets to leave out of the next version. ``tables`` detaches all tables.
    client, workers
        As for `build`. A dry run starts no cluster.
    prune
        Drop the proteins whose file is gone or unreadable. Otherwise they keep their rows. Also
        give up the values that withhold a version.
    forget
        Stop following these recorded inputs, and those within them. Their files count as gone.
    quick
        Trust the sizes and times of input files, and do not check the store for damage.
    dry_run
        Report what would be done, and write nothing.
    progress
        Called with the name of a stage, the amount of it that is done, and its total.

    Raises
    ------
    InputError
        If an input folder is missing.
    StoreError
        If there is no store, it has another writer, or pruning would empty it.
    """
    location = Location.of(store)
    forget = [forget] if isinstance(forget, str | Path) else list(forget)
    names = [drop_features] if isinstance(drop_features, str) else drop_features
    drop = [name for text in names for name in split_list(text)]
    catalog.require_store(location)
    with (
        Workers(client, workers, progress, may_start=not dry_run) as cluster,
        nullcontext(Writer(location)) if dry_run else open_writer(location) as writer,
    ):
        recorded = _dropping(_recorded(location), drop, writer)
        followed = without(recorded, forget)
        require_folders(followed)
        has_tables = any(source.tables for source in followed.sources)
        choice = choose_sets(
            location, as_list(features), drop=drop, has_tables=has_tables, resume=True
        )
        update = Update(writer, choice, cluster, dry_run=dry_run, quick=quick)
        if not dry_run and (features is not None or drop):
            writer.record(choice.inputs(recorded.sources, recorded.folders))
        found = find_recorded(followed.sources)
        scanned = update.scan(found.claims)

        present = found.claims.keys() | {clash.protein_id for clash in found.clashes}
        gone = [protein for protein in writer.proteins if protein.protein_id not in present]
        stored_ids = {protein.protein_id for protein in writer.proteins}
        new = [protein for protein in scanned.proteins if protein.protein_id not in stored_ids]
        successors = _successors(location, gone, new)
        missing = {p.protein_id: p.source for p in gone if p.protein_id not in successors}
        dropped = missing.keys() | scanned.unreadable if prune else set()
        staying = [
            successors.get(p.protein_id, p) for p in writer.proteins if p.protein_id not in dropped
        ]
        earlier = find_recorded(recorded.sources) if forget else found
        read = {protein.protein_id for protein in scanned.proteins if ATTACHED not in drop}
        replaced = (protein for protein in writer.proteins if protein.protein_id in read)
        report = update.finish(
            _in_order(staying, scanned.proteins, found.orders),
            scanned.proteins,
            [*found.clashes, *scanned.problems],
            [*choice.notes, *detached(earlier.claims, found.claims, replaced)],
            renamed={old: protein.protein_id for old, protein in successors.items()},
            retry=True,
            prune=prune,
        )
        # Last, so that the same command is still valid after an interruption.
        if forget and not dry_run:
            writer.record(choice.inputs(followed.sources, followed.folders))
    return replace(report, missing={} if prune else missing)


def set_names(location: Location) -> list[str]:
    """The sets that a store has, or that its recorded inputs ask for."""
    version, recorded = recovery.newest_version(location), recovery.recorded_inputs(location)
    records = [
        *(version.feature_sets if version else ()),
        *((recorded and recorded.feature_sets) or ()),
    ]
    has_tables = recorded and any(source.tables for source in recorded.sources)
    return list(
        dict.fromkeys([*(record.name for record in records), *([ATTACHED] if has_tables else [])])
    )


def _dropping(recorded: RecordedInputs, drop: Sequence[str], writer: Writer) -> RecordedInputs:
    """The recorded inputs without their tables, if those are dropped. Refuses an unknown name."""
    names = set_names(writer.location) if drop else []
    names += [record.name for record in writer.version.feature_sets] if writer.version else []
    for name in drop:
        if name not in names:
            raise ParameterError(
                f"{writer.location} has no feature set {name!r}; "
                f"it has: {', '.join(dict.fromkeys(names)) or 'none'}"
            )
    if ATTACHED not in drop:
        return recorded
    bare = [source.model_copy(update={"tables": None}) for source in recorded.sources]
    distinct = [source for place, source in enumerate(bare) if source not in bare[place + 1 :]]
    return recorded.model_copy(update={"sources": distinct})


def _recorded(location: Location) -> RecordedInputs:
    recorded = recovery.recorded_inputs(location)
    if recorded is None:
        raise StoreError(f"{location} has no inputs on record: run `whl-dask build` on it first")
    return recorded


def _successors(location: Location, gone: list[Protein], new: list[Protein]) -> dict[str, Protein]:
    """Pair ids whose file is gone with new ones: first by equal files, then by equal atoms."""
    successors: dict[str, Protein] = {}
    gone = [_rekeyed(location, protein) for protein in gone] if new else []
    for likeness in ("content_hash", "atoms_key"):
        taken = {protein.protein_id for protein in successors.values()}
        free: dict[str, list[Protein]] = {}
        for protein in new:
            if protein.protein_id not in taken:
                free.setdefault(getattr(protein, likeness), []).append(protein)
        for old in gone:
            if old.protein_id not in successors and (alike := free.get(getattr(old, likeness))):
                successors[old.protein_id] = alike.pop(0)
    return successors


def _rekeyed(location: Location, protein: Protein) -> Protein:
    """A protein with the key that its atoms get today. In format 1 the extras entered it too."""
    if not protein.labels_key:
        with suppress(parts.BadPartError):
            columns = parts.read_part(location, protein.base, range(protein.atoms)).columns
            key = parts.content_key({name: columns[name] for name in columns if name in BASE})
            return replace(protein, atoms_key=key)
    return protein


def _in_order(
    staying: list[Protein], read: list[Protein], orders: list[list[str]]
) -> list[Protein]:
    """Merge, and let each id list that gains a protein put its own in order."""
    table = merge(staying, read, reorder=False)
    by_id = {protein.protein_id: protein for protein in read}
    new = by_id.keys() - {protein.protein_id for protein in staying}
    for order in orders:
        if not new.isdisjoint(order):
            table = merge(table, [by_id[name] for name in order if name in by_id], reorder=True)
    return table
