"""The ``fetch`` command."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from whl_dask.cli.common import json_option, one_line, print_json, tell, tell_some
from whl_dask.cli.progress import progress_bars

if TYPE_CHECKING:
    from whl_dask.jobs.fetch.folder import FetchReport


@click.command(short_help="Download PDB entries and AlphaFold DB models.")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--ids", "ids_file", metavar="FILE", help="Also fetch the ids listed here.")
@click.option("--out", required=True, metavar="FOLDER", help="Folder to create or add to.")
@click.option("--parallel", type=int, metavar="N", help="Downloads at a time.  [default: 4]")
@click.option(
    "--timeout", type=float, metavar="SECONDS", help="Time limit of one try.  [default: 600]"
)
@click.option(
    "--retries", type=int, metavar="N", help="Further tries after a passing fault.  [default: 3]"
)
@json_option
def fetch(
    ids: tuple[str, ...], ids_file: str | None, out: str, as_json: bool, **limits: Any
) -> None:
    """Download the structures that a folder lacks.

    Each ID is a PDB id, such as 1aki, or the UniProt accession of an AlphaFold DB model, such as
    P69905. WHL_PDB_URL and WHL_ALPHAFOLD_URL name mirrors, as in
    https://mirror.example/{id}.cif.gz.
    """
    from whl_dask.files.inputs import read_ids
    from whl_dask.jobs.fetch.archives import is_id
    from whl_dask.jobs.fetch.folder import fetch as run_fetch

    if not ids and ids_file is None:
        raise click.UsageError("give at least one ID, or --ids FILE")
    listed = [] if ids_file is None else read_ids(ids_file)
    given = {name: value for name, value in limits.items() if value is not None}
    with progress_bars() as progress:
        report = run_fetch([*ids, *listed], out, progress=progress, **given)
    tell_some("Note", report.notes)
    malformed = {entry for entry in listed if not is_id(entry)}
    for failure in report.failures:
        where = f"{ids_file}: " if failure.protein_id in malformed else ""
        tell(f"Error: {where}{failure.message}")
    if as_json:
        print_json(asdict(report))
    else:
        print_fetched(report)
    if report.failed:
        raise SystemExit(1)


def print_fetched(report: "FetchReport") -> None:
    """Sum up a fetch on standard output."""
    counts = f"{report.fetched:,} fetched, {report.skipped:,} already there"
    click.echo(one_line(f"{report.folder}: {counts}, {report.failed:,} failed."))
