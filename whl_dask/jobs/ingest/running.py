"""Get an outcome for each protein: from the scanner, and from the workers if there is work."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

from whl_dask.jobs.ingest.holdings import Holdings
from whl_dask.jobs.ingest.parsing import Context, Job, Outcome
from whl_dask.jobs.ingest.scanning import Scanner
from whl_dask.jobs.ingest.sources import Claim, tables_of
from whl_dask.jobs.needs import Needs
from whl_dask.jobs.workers import Workers
from whl_dask.store.format.proteins import Protein
from whl_dask.store.write.writer import Writer

_NO_FILE = "it needs the protein's file, which is gone or unreadable"


class Runner:
    """The modules that need Dask are imported, and the workers started, only for a job."""

    def __init__(
        self, writer: Writer, scanner: Scanner, context: Context, workers: Workers
    ) -> None:
        self._writer, self._scanner, self._context, self._workers = (
            writer,
            scanner,
            context,
            workers,
        )

    def read_files(self, claims: Mapping[str, Sequence[Claim]]) -> dict[str, Outcome]:
        """Read input files, and compute the sets that take one task."""
        outcomes = self._run("Reading files", self._scanner.scan(claims), len(claims))
        # The tables of a file that turned out to hold another protein are not this protein's.
        others = {
            name: [claim for claim in claims[name] if str(claim.path) not in outcome.rival_faults]
            for name, outcome in outcomes.items()
            if outcome.rival_faults
        }
        again = {k: left for k, left in others.items() if tables_of(left) != tables_of(claims[k])}
        for name, outcome in self._run(
            "Reading again", self._scanner.scan(again), len(again)
        ).items():
            outcome.rival_faults, outcomes[name] = outcomes[name].rival_faults, outcome
        return outcomes

    def read_stored(self, proteins: Sequence[Protein], *, retry: bool) -> dict[str, Outcome]:
        """Give proteins whose files were not read what the store alone can give."""
        scanner = self._scanner
        planned = [scanner.complete(protein, retry=retry) for protein in proteins]
        jobs = [job for job in planned if isinstance(job, Job)]
        outcomes = {each.protein.protein_id: each for each in planned if isinstance(each, Outcome)}
        outcomes |= self._run("Reading stored proteins", jobs, len(jobs))
        for protein in proteins:
            outcome = outcomes[protein.protein_id]
            for name in filter(scanner.needs_file, scanner.lacks(protein, retry=retry)):
                if not outcome.fault:
                    outcome.fail(name, _NO_FILE)
        return outcomes

    def compute_blocks(self, outcomes: Sequence[Outcome], holdings: Holdings) -> None:
        """Values that the newest version holds are copied from there, and equal parts made once."""
        results = [(o, name, result) for o in outcomes for name, result in o.results.items()]
        usable = holdings.usable.values() if results else ()
        copyable = {part for protein in usable for part in protein.parts} - holdings.unrestored
        needed: dict[str, tuple[Outcome, str]] = {}
        for outcome, name, result in results:
            if result.held.part in copyable and (result.blocks or self._context.dry_run):
                result.computed = False
            elif result.blocks:
                needed.setdefault(result.held.part, (outcome, name))
        if not needed:
            return
        from whl_dask.jobs.ingest.blocks import Work, compute_blocks

        client, upload = self._workers.client(), self._scanner.upload_again
        assert client is not None
        work = {
            part: Work(name, o.protein, o.results[name], partial(upload, name, o.protein))
            for part, (o, name) in needed.items()
        }
        needs, progress = self._needs(name for _, name in needed.values()), self._workers.progress
        causes = compute_blocks(client, needs, self._context, list(work.values()), progress)
        for outcome, name, result in results:
            if result.held.part in causes:
                outcome.fail(name, causes[result.held.part])
            elif result.held.part in work:
                result.shapes = work[result.held.part].result.shapes

    def _run(self, title: str, planned: Iterable[Job | Outcome], total: int) -> dict[str, Outcome]:
        outcomes: dict[str, Outcome] = {}

        def note(outcome: Outcome) -> None:
            outcomes[outcome.protein.protein_id] = outcome
            self._workers.progress(title, len(outcomes), total)

        def jobs() -> Iterator[Job]:
            for item in planned:
                if isinstance(item, Job):
                    yield item
                else:
                    note(item)

        waiting = jobs()
        if total:
            self._workers.progress(title, 0, total)
        if first := next(waiting, None):
            from whl_dask.jobs.ingest.batches import run_batches

            if not self._context.dry_run:
                self._writer.spare(unfinished=True)
            client, needs = self._workers.client(), self._needs(first.sets)
            for outcome in run_batches(client, needs, self._context, chain([first], waiting)):
                for error in outcome.absent_modules if client else ():
                    error.blame_the_worker()
                note(outcome)
        return outcomes

    def _needs(self, names: Iterable[str]) -> Needs:
        sets = [self._context.sets[name] for name in dict.fromkeys(names)]
        return replace(self._workers.needs, sets=sets)
