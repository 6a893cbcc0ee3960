"""Send the jobs of a run to the workers in batches, and find out which of them kill workers."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from distributed import Client

from whl_dask.jobs.ingest.parsing import Context, Job, Outcome, run_jobs
from whl_dask.jobs.needs import Needs
from whl_dask.jobs.pool import require_connection
from whl_dask.jobs.tasks import map_surviving

KILLED = "workers kept dying, perhaps for lack of memory"

_MOST_JOBS, _MOST_BYTES = 8, 2**21


def run_batches(
    client: Client | None, needs: Needs, context: Context, jobs: Iterable[Job]
) -> Iterator[Outcome]:
    """Yield the outcome of each job, in any order. Only a few jobs are in memory at a time.

    Dask blames a worker's death on every task that was sent to it, even those that only waited
    there. So a job that it gives up on is tried again at the end, with no other under way.
    """
    if client is None:
        yield from (outcome for job in jobs for outcome in run_jobs(context, [job]))
        return
    run = partial(map_surviving, client, "read", partial(run_jobs, context), needs=needs)

    def alone(job: Job) -> Outcome | None:
        ((_, outcomes),) = run([[job]])
        return outcomes[0] if outcomes else None

    suspects: list[Job] = []
    for batch, outcomes in run(_batches(jobs, _threads(client))):
        suspects += batch if outcomes is None else []
        yield from outcomes or ()
    for job in suspects:
        yield alone(job) or _set_by_set(alone, job)


def _threads(client: Client) -> int:
    """As `thread_count`, but a silent scheduler is left for the pool of tasks to report."""
    require_connection(client)
    with suppress(TimeoutError):
        return max(1, int(sum(client.sync(client.nthreads, callback_timeout=5).values())))
    return 1


def _batches(jobs: Iterable[Job], threads: int) -> Iterator[list[Job]]:
    """Batches grow with the number of jobs so far, so that a few jobs still spread out."""
    batch: list[Job] = []
    size = 0
    for count, job in enumerate(jobs):
        batch.append(job)
        size += len(job.upload.raw) if job.upload else 100 * job.protein.atoms
        if len(batch) > min(_MOST_JOBS - 1, count // (16 * threads)) or size > _MOST_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _set_by_set(alone: Callable[[Job], Outcome | None], job: Job) -> Outcome:
    outcome = alone(replace(job, sets=()))
    if outcome is None:
        return Outcome(job.protein, fault=f"{job.protein.source}: {KILLED}", is_killed=True)
    for name in job.sets:
        if single := alone(replace(job, sets=(name,), rivals=())):
            outcome.results |= single.results
            outcome.failures |= single.failures
        else:
            outcome.fail(name, KILLED)
    return outcome
