"""The ``export`` command."""

import re
from collections.abc import Iterable
from dataclasses import asdict
from itertools import chain

import click

from whl_dask.cli.common import counted, json_option, one_line, print_json
from whl_dask.cli.progress import progress_bars
from whl_dask.errors import ParameterError

version_option = click.option(
    "--version",
    metavar="N|TIME",
    help="Version to read, by number or ISO 8601 time.  [default: the newest]",
)


@click.command(short_help="Write a store's table to a Parquet or CSV file.")
@click.argument("store")
@click.option("--out", required=True, metavar="FILE", help="Ends in .parquet, .csv or .csv.gz.")
@click.option("--protein", metavar="ID", multiple=True, help="Keep this protein. Can be repeated.")
@click.option("--ids", metavar="FILE", help="Keep the proteins listed here.")
@click.option(
    "--modes",
    metavar="K|LIST",
    help="The lowest K eigenvalues, or modes such as 1-5,20.  [default: all stored]",
)
@version_option
@json_option
def export(
    store: str,
    out: str,
    protein: tuple[str, ...],
    ids: str | None,
    modes: str | None,
    version: str | None,
    as_json: bool,
) -> None:
    """Write a store's table to a Parquet or CSV file, one row per atom.

    The table is streamed, so it need not fit in memory. FILE appears, or is replaced, only when
    it is whole. In a CSV, text that a spreadsheet would take for a formula gets an apostrophe.
    """
    from whl_dask.files.inputs import read_ids
    from whl_dask.store.query.export import export_store

    proteins = [*protein, *([] if ids is None else read_ids(ids))] or None
    chosen = None if modes is None else _parse_modes(modes)
    with progress_bars() as progress:
        report = export_store(
            store,
            out,
            version,
            proteins=proteins,
            modes=chosen,
            progress=progress,
            inputs=[ids] if ids else [],
        )
    if as_json:
        print_json(asdict(report))
    else:
        size = f"{counted(report.proteins, 'protein')}, {counted(report.atoms, 'atom')}"
        click.echo(f"Wrote {one_line(report.path)} from version {report.version}: {size}.")


def _parse_modes(text: str) -> int | Iterable[int]:
    if re.fullmatch(r"\s*[0-9]{1,9}\s*", text):
        return int(text)
    spans = []
    for item in text.split(","):
        ends = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", item)
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else None
        if not span:
            raise ParameterError(f"--modes must be a number or a list like 1-5,20, not {text!r}")
        spans.append(span)
    return chain(*spans)
