"""The ``refresh`` command."""

import click

from whl_dask.cli.build import conclude
from whl_dask.cli.common import (
    cluster_options,
    features_option,
    given_cluster,
    json_option,
)
from whl_dask.cli.progress import progress_bars


@click.command(short_help="Bring a store up to date with its inputs, and repair it.")
@click.argument("store")
@click.option(
    "--prune",
    is_flag=True,
    help="Drop proteins whose file is gone or unreadable, and values that withhold a version.",
)
@click.option(
    "--forget", metavar="PATH", multiple=True, help="Stop following this input and any within it."
)
@features_option("The store gains them.")
@click.option(
    "--drop-features",
    metavar="NAME",
    multiple=True,
    help="Leave this feature set out of the next version. `tables` detaches all tables.",
)
@click.option("--quick", is_flag=True, help="Trust files' sizes and times, and skip the checksums.")
@click.option("--dry-run", is_flag=True, help="Say what would be done, and write nothing.")
@cluster_options
@json_option
def refresh(
    store: str,
    prune: bool,
    forget: tuple[str, ...],
    features: tuple[str, ...],
    drop_features: tuple[str, ...],
    quick: bool,
    dry_run: bool,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Rescan the inputs of a store's builds, compute what is new, and repair any damage.

    Files are judged by their content, not their dates. With no change, no version is published.
    A protein whose file is gone or unreadable keeps its rows unless you give --prune.
    """
    from whl_dask.jobs.ingest.refresh import refresh as run_refresh

    with given_cluster(workers, scheduler) as client, progress_bars() as progress:
        report = run_refresh(
            store,
            features=features or None,
            drop_features=drop_features,
            client=client,
            workers=workers,
            prune=prune,
            forget=forget,
            quick=quick,
            dry_run=dry_run,
            progress=progress,
        )
    conclude(report, as_json)
