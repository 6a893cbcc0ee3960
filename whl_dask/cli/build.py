"""The ``build`` command."""

from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any

import click

from whl_dask.cli.common import (
    F,
    b_column_option,
    by_note,
    cluster_options,
    counted,
    features_option,
    given_cluster,
    json_option,
    listed,
    one_line,
    print_json,
    tell,
    tell_some,
)
from whl_dask.cli.progress import progress_bars
from whl_dask.features.whl.parameters import MASSES, TOLERANCES, Parameters

if TYPE_CHECKING:
    from whl_dask.jobs.ingest.report import BuildReport

_CHOICES = {"mass": MASSES, "solver": tuple(TOLERANCES)}
_HELP = {
    "modes": "Non-zero eigenvalues per atom.",
    "mass": "Mass matrix of the eigenproblem.",
    "solver": "Eigensolver.",
    "spacing": "Side of a grid cube, in Å.",
    "density_width": "Width of each atom's Gaussian in the level set, in Å.",
    "isovalue": "Level of the density that bounds the manifold.",
    "nudge": "Least size of a level-set value, as a share of the spacing.",
    "weight_width": "Width of each neighbour's Gaussian in the weight, in Å.",
    "weight_decay": "Distance over which a neighbour's share of the weight falls off, in Å.",
    "weight_cutoff": "Only atoms this near contribute to a weight, in Å.",
}


def parameter_options(command: F) -> F:
    """Add a flag for each field of `Parameters`. Its value is None unless it is given."""
    for field in reversed(fields(Parameters)):
        command = click.option(
            f"--{field.name.replace('_', '-')}",
            type=click.Choice(_CHOICES[field.name]) if field.name in _CHOICES else field.type,
            help=f"{_HELP[field.name]}  [default: {field.default}]",
        )(command)
    return command


@click.command(short_help="Compute the features of structure files into a store.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--store", required=True, metavar="STORE", help="Folder or URL to create or add to.")
@click.option("--ids", metavar="FILE", help="Keep only the proteins listed here, in this order.")
@click.option("--chains", metavar="A,B", multiple=True, help="Keep only these chains.")
@b_column_option
@click.option(
    "--table",
    "tables",
    metavar="PATH",
    multiple=True,
    help="Attach a per-residue CSV file, or a folder with one for each protein.",
)
@features_option("An existing store gains them.  [default for a new one: whl,extras]")
@parameter_options
@cluster_options
@json_option
def build(
    inputs: tuple[str, ...],
    store: str,
    ids: str | None,
    chains: tuple[str, ...],
    b_column: str,
    tables: tuple[str, ...],
    features: tuple[str, ...],
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Compute the features of structure files into a store.

    Each INPUT is a structure file, a folder or a glob. Only what the store lacks is computed,
    so run the same command again to finish an interrupted build. Options such as --modes are the
    parameters of the spectra. They apply when the set whl is first added.
    """
    from whl_dask.files.inputs import read_ids
    from whl_dask.jobs.ingest.build import build as run_build

    given = {name: value for name, value in settings.items() if value is not None}
    entries = None if ids is None else read_ids(ids)
    with given_cluster(workers, scheduler) as client, progress_bars() as progress:
        report = run_build(
            inputs,
            store,
            features=features or None,
            client=client,
            workers=workers,
            parameters=given,
            ids=entries,
            chains=[name.strip() for value in chains for name in value.split(",")] or None,
            b_column=b_column,
            tables=tables,
            progress=progress,
        )
    conclude(report, as_json)


def conclude(report: "BuildReport", as_json: bool) -> None:
    """Print a report, and exit with 1 if a protein failed."""
    tell_problems(report)
    if as_json:
        print_json(asdict(report))
    else:
        print_report(report)
    if report.failed:
        raise SystemExit(1)


def tell_problems(report: "BuildReport") -> None:
    """On standard error: notes on sets, structures and tables, damage, lost files, failures."""
    for note in report.notes:
        tell(f"Note: {note}.")
    for note, names in by_note(report.structure_notes).items():
        is_of_labels = report.b_factor_notes.get(names[0], "\n") in note
        more = " They are stored as NaN, and cv leaves their rows out." if is_of_labels else ""
        tell(f"Note: {listed(names)}: {note}{more}")
    tell_some("Note", [f"{name}: {note}" for name, note in report.table_notes.items()])
    tell_some("Damage found" if report.dry_run or report.withheld else "Repaired", report.damage)
    tell_some(
        "Warning",
        [
            f"{source} is no longer among the inputs; {name} keeps its rows until --prune"
            for name, source in report.missing.items()
        ],
    )
    for failure in report.failures:
        tell(f"Error: {failure.message}")
    if report.withheld:
        tell(
            f"Error: no version can be published without {listed(report.withheld)}, whose stored "
            "values can be neither kept nor computed again. Mend the cause, drop the failing set, "
            "or run `refresh --prune`"
        )


def print_report(report: "BuildReport") -> None:
    """Sum up a build or a refresh on standard output."""
    from whl_dask.features.registry import CORE

    verbs = ("to compute", "to reuse") if report.dry_run else ("computed", "reused")
    counts = [
        f"{n:,} {verb}" for n, verb in zip((report.computed, report.reused), verbs, strict=True)
    ]
    counts = [
        *(counts if CORE in (report.computed_by_set or [CORE]) else []),
        f"{report.failed:,} failed",
    ]
    click.echo(", ".join(counts) + ("." if report.dry_run else f" in {report.seconds:,.1f} s."))
    if report.computed_by_set:
        by_set = ", ".join(f"{name} {count:,}" for name, count in report.computed_by_set.items())
        click.echo(f"Proteins {verbs[0]}, by feature set: {by_set}.")
    for name in report.computed_ids if report.dry_run else ():
        click.echo(f"Would compute: {one_line(name)}")
    for verb, past, names in (
        ("add", "Added", report.added),
        ("change", "Changed", report.changed),
        ("remove", "Removed", report.removed),
        ("rename", "Renamed", [f"{old} to {new}" for old, new in report.renamed.items()]),
    ):
        if names and not report.withheld:
            click.echo(f"{f'Would {verb}' if report.dry_run else past}: {listed(names)}")
    if report.dry_run:
        click.echo("This was a dry run: nothing was written.")
    elif report.version is None:
        click.echo("No version was published.")
    else:
        start = "Published version" if report.published else "No change to version"
        size = f"{counted(report.proteins, 'protein')}, {counted(report.atoms, 'atom')}"
        click.echo(f"{start} {report.version} of {one_line(report.store)}: {size}.")
    if any(report.computed_by_set.values()) and report.peak_memory and not report.dry_run:
        peak = max(report.peak_memory.values()) / 2**20
        click.echo(f"Peak memory of a worker: {peak:,.0f} MiB.")
