"""The ``verify`` command."""

from contextlib import nullcontext
from dataclasses import asdict
from typing import TYPE_CHECKING

import click

from whl_dask.cli.common import (
    cluster_options,
    counted,
    json_option,
    one_line,
    print_json,
    tell_some,
)
from whl_dask.cli.progress import progress_bars

if TYPE_CHECKING:
    from whl_dask.jobs.verify import VerifyReport


@click.command(short_help="Check a store's files, and a sample of its values.")
@click.argument("store")
@click.option("--version", metavar="NUMBER|TIME", help="The version to check.  [default: newest]")
@click.option(
    "--sample",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Also solve N random atoms again with the exact solver.",
)
@click.option("--seed", type=click.IntRange(min=0), help="Chooses the atoms.  [default: random]")
@cluster_options
@json_option
def verify(
    store: str,
    version: str | None,
    sample: int,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Check every file of a version, and of its parts, against its checksum.

    The exit code is 1 if a file is missing, cut or altered, or if the sample's largest relative
    error is above the tolerance. Without --sample, workers start only if you ask for them.
    """
    from whl_dask.jobs.cluster import connect
    from whl_dask.jobs.verify import verify as run_verify
    from whl_dask.store.format.catalog import find_version
    from whl_dask.store.format.location import Location
    from whl_dask.store.write.recovery import read_version

    number = find_version(Location.of(store), version, read_version).version
    cluster = connect(workers, scheduler) if sample or workers or scheduler else nullcontext()
    with cluster as client, progress_bars() as progress:
        report = run_verify(
            store, client=client, version=number, sample=sample, seed=seed, progress=progress
        )
    tell_some("Error", report.damage)
    if as_json:
        print_json({"ok": report.ok} | asdict(report))
    else:
        _print_report(report)
    if not report.ok:
        raise SystemExit(1)


def _print_report(report: "VerifyReport") -> None:
    subject = f"Version {report.version} of {one_line(report.store)}"
    if report.damage:
        click.echo(
            f"{subject} has {counted(len(report.damage), 'bad file')}. "
            "`whl-dask refresh` repairs the newest version, its parts and the records."
        )
    else:
        click.echo(f"{subject}: every file matches its checksum.")
    if sample := report.sample:
        side = "within" if sample.largest_error <= sample.tolerance else "ABOVE"
        click.echo(
            f"Largest relative error in {counted(sample.atoms, 'atom')} (seed {sample.seed}): "
            f"{sample.largest_error:.2e}, {side} the tolerance of {sample.tolerance:g}, at "
            f"{one_line(sample.protein_id)}, atom {sample.atom}, mode {sample.mode}."
        )
