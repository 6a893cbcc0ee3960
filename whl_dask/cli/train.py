"""The ``train`` command."""

from dataclasses import asdict

import click

from whl_dask.cli.common import counted, json_option, one_line, print_json, progress_bars
from whl_dask.cli.export import version_option


@click.command(short_help="Train a predictor of flexibility on a store.")
@click.argument("store")
@click.option("--out", required=True, metavar="MODEL", help="File to write, such as model.json.gz.")
@click.option("--seed", default=0, metavar="S", show_default=True, help="Seed of the training.")
@click.option("--no-spectra", is_flag=True, help="Leave the spectra out, for a quicker `predict`.")
@version_option
@json_option
def train(
    store: str, out: str, seed: int, no_spectra: bool, version: str | None, as_json: bool
) -> None:
    """Train a model for `predict --model` on every atom of a store that has a B-factor.

    To see how well it will do on new proteins, run `cv STORE --model predictor`.
    """
    from whl_dask.jobs.train import train as run_train

    with progress_bars() as progress:
        report = run_train(
            store, out, version, seed=seed, spectra=not no_spectra, progress=progress
        )
    if as_json:
        print_json(asdict(report))
        return
    facts = report.training
    size = f"{counted(facts['proteins'], 'protein')}, {counted(facts['atoms'], 'atom')}"
    click.echo(f"Trained on version {report.version} of {one_line(report.store)}: {size}.")
    if facts["spectra"]:
        click.echo("The spectra helped on held-out proteins, so `predict` will compute them.")
    elif not no_spectra:
        click.echo("The spectra did not help on held-out proteins, so the model leaves them out.")
    click.echo(f"Wrote {one_line(report.path)}.")
