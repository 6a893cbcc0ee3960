"""The ``predict`` command."""

import gc
import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import click

from whl_dask.cli.common import (
    b_column_option,
    by_note,
    cluster_options,
    counted,
    given_cluster,
    json_option,
    listed,
    one_line,
    print_json,
    tell,
    tell_some,
)
from whl_dask.cli.progress import progress_bars

if TYPE_CHECKING:
    from whl_dask.jobs.fetch.folder import FetchReport
    from whl_dask.jobs.predict_many import Predicted, PredictReport


@click.command(short_help="Predict which residues of a structure are flexible.")
@click.argument("sources", metavar="INPUT...", nargs=-1)
@click.option(
    "--out",
    metavar="PATH",
    help="A .csv, .pdb, .cif or .html file to write. For many structures, a .csv file or a folder.",
)
@click.option(
    "--context",
    type=click.Choice(["crystal", "assembly", "alone"]),
    help="What surrounds the molecule.  [default: the crystal, if there is one and no --chains]",
)
@click.option("--model", metavar="MODEL", help="A model from `train`.  [default: the shipped one]")
@click.option("--chains", metavar="A,B", multiple=True, help="Keep only these chains.")
@b_column_option
@click.option(
    "--plot",
    is_flag=False,
    flag_value="",
    metavar="[FILE]",
    help="Also draw the profile, as .png, .svg or .pdf.  [default: --out's name with .png]",
)
@click.option(
    "--format",
    "formats",
    multiple=True,
    type=click.Choice(["csv", "pdb", "cif", "html", "png", "svg", "pdf"]),
    help="What a folder gets for each protein; repeat it for several.  [default: csv]",
)
@click.option(
    "--ids",
    "ids_file",
    metavar="FILE",
    help="Keep only the ids listed here. With no INPUT, they are downloaded into ./fetched.",
)
@cluster_options
@json_option
def predict(
    sources: tuple[str, ...],
    out: str | None,
    chains: tuple[str, ...],
    plot: str | None,
    formats: tuple[str, ...],
    ids_file: str | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Predict which residues of structure files are flexible. INPUT is a file, a folder or a glob.

    The flexibility is a z-score within the protein. A .csv file has one row per residue. A .pdb
    or .cif file has it in the B column of every atom, to colour by in PyMOL or ChimeraX. A .html
    file is a page with the profile and a 3D view.

    Read `flexibility` to compare with a crystal's B-factors. Read `flexibility_alone` to ask
    which parts move when no neighbour in the crystal holds them.
    """
    if not sources and ids_file is None:
        raise click.UsageError("give at least one INPUT, or --ids FILE")
    options["chains"] = [name.strip() for value in chains for name in value.split(",")] or None
    to_folder = out is not None and (_is_folder(out) or out.endswith(("/", os.sep)))
    if len(sources) == 1 and _is_one_file(sources[0]) and not (ids_file or formats or to_folder):
        if workers or scheduler:
            tell("Note: One structure is predicted here, without a cluster.")
        with _collecting_rarely():
            _predict_one(sources[0], out, plot, as_json, options)
        return
    from whl_dask.files.inputs import read_ids
    from whl_dask.jobs.fetch.folder import fetch
    from whl_dask.jobs.predict_many import planned_output, predict_many

    if plot:
        raise click.UsageError("with many structures, --plot takes no name: see --format")
    kinds = [*(formats or ["csv"]), "png"] if plot == "" else formats
    planned_output(out, kinds, [ids_file] if ids_file else [])
    ids, fetched = None if ids_file is None else read_ids(ids_file), None
    with given_cluster(workers, scheduler) as client, progress_bars() as progress:
        if not sources:
            fetched = fetch(ids or (), "fetched", progress=progress)
            sources, ids = tuple(fetched.files.values()), None
        options |= {"client": client, "workers": workers, "progress": progress}
        report = predict_many(sources, out, formats=kinds, ids=ids, **options)
    _report_many(report, fetched, as_json)


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Most of a small prediction is imports, whose objects the collector would search in vain."""
    before = gc.get_threshold()
    gc.set_threshold(200_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _is_folder(path: str) -> bool:
    return os.path.isdir(os.path.expanduser(path))


def _is_one_file(source: str) -> bool:
    return not _is_folder(source) and (os.path.lexists(source) or not glob.has_magic(source))


def _predict_one(
    source: str, out: str | None, plot: str | None, as_json: bool, options: dict[str, Any]
) -> None:
    from whl_dask.files.ids import protein_id
    from whl_dask.jobs.predict import predict as run_predict
    from whl_dask.jobs.predict_many import Predicted

    if plot == "":
        plot = f"{os.path.splitext(out)[0] if out else protein_id(source)}.png"
    with progress_bars() as progress:
        summary = Predicted.of(run_predict(source, out, plot=plot, progress=progress, **options))
    for note in summary.notes:
        tell(f"Note: {note}")
    if as_json:
        paths = {"path": out and os.path.abspath(out), "plot": plot and os.path.abspath(plot)}
        print_json(paths | asdict(summary))
        return
    _print_summary(summary)
    if out:
        click.echo(
            f"Wrote the flexibility of {counted(summary.residues, 'residue')} to {one_line(out)}."
        )
    if plot:
        click.echo(f"Drew it in {one_line(plot)}.")
    if not (out or plot):
        click.echo("For every residue, add --out with a .csv, .pdb, .cif or .html file.")


def _print_summary(summary: "Predicted") -> None:
    from whl_dask.report.stretches import by_chain

    lines = [
        f"{summary.protein_id}: {counted(summary.residues, 'residue')}. The context is "
        f"{summary.context}, because {summary.context_reason}.",
        "The most flexible stretches, with their mean z-scores:",
        *(f"  {chain}: {text}" for chain, text in by_chain(summary.stretches).items()),
    ]
    if summary.pcc is not None:
        lines.append(f"The correlation with the file's own B-factors is {summary.pcc:.2f}.")
    click.echo("\n".join(map(one_line, lines)))


def _report_many(report: "PredictReport", fetched: "FetchReport | None", as_json: bool) -> None:
    if fetched:
        tell_some("Note", fetched.notes)
        failures = [*fetched.failures, *report.failures]
        report = replace(report, failures=failures, failed=len(failures))
    notes = by_note({each.protein_id: each.notes for each in report.proteins})
    tell_some("Note", [f"{listed(names, 3)}: {note}" for note, names in notes.items()])
    for failure in report.failures:
        tell(f"Error: {failure.message}")
    if as_json:
        print_json(asdict(report))
    else:
        for summary in report.proteins:
            _print_summary(summary)
            click.echo()
        where = f" Wrote {one_line(report.path)}." if report.path else ""
        click.echo(
            f"{counted(report.predicted, 'protein')} predicted, {report.failed:,} failed.{where}"
        )
    if report.failed:
        raise SystemExit(1)
