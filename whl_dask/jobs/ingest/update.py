"""What `build` and `refresh` share: check the store, compute what it lacks, and publish."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from whl_dask.errors import StoreError
from whl_dask.features.contract import FeatureSet
from whl_dask.features.registry import ATTACHED, CORE
from whl_dask.files.inputs import Problem
from whl_dask.jobs.ingest import settling
from whl_dask.jobs.ingest.choosing import Choice
from whl_dask.jobs.ingest.holdings import Holdings
from whl_dask.jobs.ingest.parsing import Context, Outcome
from whl_dask.jobs.ingest.report import BuildReport
from whl_dask.jobs.ingest.running import Runner
from whl_dask.jobs.ingest.scanning import Scanner
from whl_dask.jobs.ingest.shipping import ship
from whl_dask.jobs.ingest.sources import Claim
from whl_dask.jobs.ingest.stamps import Hasher
from whl_dask.jobs.needs import Needs
from whl_dask.jobs.workers import Workers
from whl_dask.store.format.proteins import Protein, changes
from whl_dask.store.format.records import text_to_path
from whl_dask.store.write.integrity import restore_shared
from whl_dask.store.write.writer import Writer

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scanned:
    """What a scan found. `unreadable` has the ids whose own file cannot be read."""

    proteins: list[Protein] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    unreadable: set[str] = field(default_factory=set)


class Update:
    """One run against a store. Creating it checks the store and restores its bad parts."""

    def __init__(
        self,
        writer: Writer,
        choice: Choice,
        workers: Workers,
        *,
        dry_run: bool = False,
        quick: bool = False,
    ) -> None:
        self._writer, self._workers, self._dry_run, self._quick = writer, workers, dry_run, quick
        self._sets = {
            name: settling.with_stored_shapes(features, writer.version)
            for name, features in choice.sets.items()
        }
        shipped = {name: ship(features) for name, features in self._sets.items()}
        workers.needs = Needs(writer.location, writer.tenure.name)
        context = Context(writer.location, shipped, dry_run)
        self._holdings = Holdings(writer, self._sets, workers, dry_run=dry_run, quick=quick)
        self._hasher = Hasher(writer.location, trust=quick)
        self.scanner = Scanner(self._holdings, self._sets, self._hasher)
        self._outcomes: dict[str, Outcome] = {}
        self._runner = Runner(writer, self.scanner, context, workers)
        self._strays: dict[str, str] = {}

    def scan(self, claims: Mapping[str, Sequence[Claim]]) -> Scanned:
        """Read input files, and compute the sets that take one task."""
        outcomes = self._runner.read_files(claims)
        self._strays = self.scanner.strays(claims)
        scanned = Scanned()
        for name in claims:
            outcome = outcomes[name]
            faults = outcome.rival_faults
            if outcome.fault:
                faults = {text_to_path(outcome.protein.source): outcome.fault}
                scanned.unreadable.update([] if outcome.is_killed else [name])
            else:
                self._outcomes[name] = outcome
                scanned.proteins.append(outcome.protein)
            scanned.problems.extend(Problem(name, path, fault) for path, fault in faults.items())
        return scanned

    def finish(
        self,
        wanted: Sequence[Protein],
        read: Sequence[Protein],
        problems: Sequence[Problem],
        notes: Sequence[str],
        *,
        renamed: Mapping[str, str] = {},
        retry: bool = False,
        prune: bool = False,
    ) -> BuildReport:
        """Compute what the table `wanted` lacks, and publish it unless it is the newest version.

        Parameters
        ----------
        read, problems, notes
            For the report: the inputs that were read, those that were not, and what else to say.
        renamed
            The new id by the old, for proteins that take the place of stored ones.
        retry
            Whether proteins whose files were not read try again the sets that failed before.
        prune
            Whether to give up the values that can be neither kept nor made again. Otherwise they
            hold back the version.
        """
        writer, before = self._writer, self._writer.proteins
        unread = [protein for protein in wanted if protein.protein_id not in self._outcomes]
        self._outcomes |= self._runner.read_stored(unread, retry=retry)
        outcomes = [self._outcomes[protein.protein_id] for protein in wanted]
        if not self._dry_run and not self._quick:
            self._holdings.pack()
        self._runner.compute_blocks(outcomes, self._holdings)
        sets = [settling.with_commonest_shapes(each, outcomes) for each in self._sets.values()]
        table, withheld = self._rows(outcomes, {new: old for old, new in renamed.items()}, prune)
        if before and not table:
            raise StoreError(f"no protein would be left in {writer.location}, so none was pruned")
        published = not self._dry_run and not withheld and self._publish(table, sets, outcomes)
        table = writer.proteins if published else table

        failures = [failure for outcome in outcomes for failure in _failures(outcome)]
        computed = self._computed(outcomes, table)
        solved = sorted(computed.get(CORE, ()))
        inputs = {protein.protein_id for protein in read}
        at_hand = (o for o in outcomes if o.protein.protein_id in inputs or CORE in o.results)
        added, changed, removed = changes(before, table)
        fresh = [
            protein for protein in table if protein != self._holdings.stored.get(protein.protein_id)
        ]
        records = self._holdings.bad_records
        report = BuildReport(
            store=str(writer.location),
            dry_run=self._dry_run,
            computed=len(solved),
            reused=sum(CORE in settling.with_results(o).sets for o in at_hand) - len(solved),
            failed=len(problems) + len({f.protein_id for f in failures}),
            computed_by_set={name: len(ids) for name, ids in computed.items()},
            version=writer.version.version if writer.version else None,
            published=published,
            proteins=len(writer.proteins),
            atoms=writer.version.atoms if writer.version else 0,
            computed_ids=solved,
            added=added,
            changed=changed,
            removed=removed,
            renamed={old: new for old, new in renamed.items() if withheld or old in removed},
            damage=[*(each.fault for each in records if each.sound), *self._holdings.damage.faults],
            withheld=withheld,
            failures=[*problems, *failures],
            notes=[*notes, *(each.fault for each in records if not each.sound)],
            b_factor_notes={p.protein_id: p.b_factor_note for p in fresh if p.b_factor_note},
            structure_notes={p.protein_id: said for p in fresh if (said := p.structure_notes)},
            table_notes=self._strays | {p.protein_id: n for p in fresh if (n := p.note(ATTACHED))},
            seconds=self._workers.seconds(),
            peak_memory=self._workers.peak_memory(),
        )
        _log(report)
        return report

    def _publish(
        self, table: list[Protein], sets: Sequence[FeatureSet], outcomes: Sequence[Outcome]
    ) -> bool:
        """Publish unless nothing has changed, and say whether a version was published."""
        writer, table = self._writer, self._holdings.mend(table)
        records, bad_files = settling.records_of(sets, table), self._holdings.damage.version
        is_new = table != writer.proteins or settling.differ(records, writer.version)
        if is_new or bad_files:
            stage = self._workers.stage("Publishing")
            version = writer.publish(table, records, stage, bad_files or None)
            if bad_files:
                restore_shared(writer.location, version, bad_files)
        writer.spare(part for outcome in outcomes if outcome.failures for part in outcome.parts)
        if is_new or self._quick:
            self._hasher.save({protein.source for protein in table})
        return is_new or bool(bad_files)

    def _rows(
        self, outcomes: Sequence[Outcome], former: Mapping[str, str], prune: bool
    ) -> tuple[list[Protein], list[str]]:
        """The table to publish, and the ids that keep the newest version in its place."""
        table, losing = [], []
        failed: set[str] = set()
        for outcome in outcomes:
            name = outcome.protein.protein_id
            old = self._holdings.stored.get(former.get(name, name))
            protein = settling.without_loss(outcome, old, self._holdings, self._sets)
            if protein is None:
                losing.append(name)
                failed |= outcome.failures.keys() & (old.sets if old else {})
            if protein or not outcome.fault:
                table.append(protein or settling.with_results(outcome))
        # Pruning empties no set, just as it empties no store.
        is_withheld = losing and (not prune or failed - {n for p in table for n in p.sets})
        return (self._writer.proteins, losing) if is_withheld else (table, [])

    def _computed(
        self, outcomes: Sequence[Outcome], table: Sequence[Protein]
    ) -> dict[str, Collection[str]]:
        """By set, the ids that it was computed for. Of those with equal keys, the first counts."""
        ids: dict[str, dict[str, str]] = {
            r.name: {} for r in settling.records_of(self._sets.values(), table)
        }
        for outcome in outcomes:
            for name, result in outcome.results.items():
                if result.computed:
                    ids.setdefault(name, {}).setdefault(
                        result.held.part, outcome.protein.protein_id
                    )
        return {name: by_part.values() for name, by_part in ids.items()}


def merge(stored: Sequence[Protein], read: Sequence[Protein], *, reorder: bool) -> list[Protein]:
    """The proteins of the next version: stored ones stay in place and new ones follow.

    With `reorder`, those in `read` take its order, among the places that they occupy.
    """
    merged = {protein.protein_id: protein for protein in [*stored, *read]}
    if not reorder:
        return list(merged.values())
    listed, in_order = {protein.protein_id for protein in read}, iter(read)
    return [next(in_order) if name in listed else protein for name, protein in merged.items()]


def _failures(outcome: Outcome) -> Iterator[Problem]:
    name, source = outcome.protein.protein_id, outcome.protein.source
    if outcome.fault:
        yield Problem(name, source, f"{source}: {outcome.fault}")
    for features, cause in sorted(outcome.failures.items()):
        cause = " ".join(cause.splitlines())
        message = f"{source}: the feature set {features!r} failed for {name}: {cause}"
        yield Problem(name, source, message, features)


def _log(report: BuildReport) -> None:
    for message in (*report.damage, *report.notes, *(each.message for each in report.failures)):
        log.warning("%s", message)
    if report.withheld:
        log.warning("No version can be published without %s", ", ".join(report.withheld))
    log.info("Computed in %.1f s, by feature set: %s", report.seconds, report.computed_by_set)
    if report.published:
        log.info("Published version %s of %s", report.version, report.store)
