"""The ``report`` command."""

import click

from whl_dask.cli.common import json_option, one_line, print_json
from whl_dask.cli.export import version_option


@click.command(short_help="Write one HTML page about a store and its scores.")
@click.argument("store")
@click.option(
    "--out", default="whl-report.html", metavar="FILE", show_default=True, help="Page to write."
)
@click.option(
    "--protein",
    "proteins",
    metavar="ID",
    multiple=True,
    help="Show the profile of this protein.  [default: as many as fit in a page]",
)
@version_option
@json_option
def report(
    store: str, out: str, proteins: tuple[str, ...], version: str | None, as_json: bool
) -> None:
    """Write a page with what a store holds, the scores that `cv` kept, and its proteins.

    The page is one file, and needs no network.
    """
    from whl_dask.report.page import write_report

    path = write_report(store, out, version, proteins=proteins or None)
    if as_json:
        print_json({"path": str(path)})
    else:
        click.echo(f"Wrote {one_line(str(path))}.")
