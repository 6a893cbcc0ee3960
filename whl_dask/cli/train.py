"""The ``train`` command."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from whl_dask.cli.common import (
    F,
    cluster_options,
    counted,
    given_cluster,
    json_option,
    one_line,
    print_json,
    tell_some,
)
from whl_dask.cli.export import version_option
from whl_dask.cli.progress import progress_bars
from whl_dask.learn.settings import MEMBERS, TRAINED, Settings

if TYPE_CHECKING:
    from whl_dask.jobs.train import TrainReport


def network_options(command: F) -> F:
    """Add ``--label`` and ``--epochs``."""
    command = click.option(
        "--epochs",
        type=int,
        metavar="N",
        help="The network's passes over the store.  [default: 12]",
    )(command)
    return click.option(
        "--label",
        default=Settings.label,
        show_default=True,
        metavar="VARIABLE",
        help="What the network learns, such as a column of an attached table.",
    )(command)


@click.command(short_help="Train a predictor of flexibility on a store.")
@click.argument("store")
@click.option("--out", required=True, metavar="MODEL", help="File to write, such as model.json.gz.")
@click.option(
    "--model",
    type=click.Choice(TRAINED),
    default=TRAINED[0],
    show_default=True,
    help="The small predictor, or the graph network of the shipped model, which needs PyTorch.",
)
@click.option("--seed", default=0, metavar="S", show_default=True, help="Seed of the training.")
@click.option("--no-spectra", is_flag=True, help="Leave the spectra out of the small predictor.")
@network_options
@click.option(
    "--clusters",
    default="",
    metavar="FILE",
    help="For the network, a CSV of protein_id and cluster: keep each cluster in one fold.",
)
@click.option(
    "--folds",
    type=int,
    metavar="N",
    help=f"How many networks to train, each without one fold.  [default: {MEMBERS}]",
)
@version_option
@cluster_options
@json_option
def train(
    no_spectra: bool, workers: int | None, scheduler: str | None, as_json: bool, **arguments: Any
) -> None:
    """Train a model for `predict --model` on every residue of a store that has a label.

    To see how well it will do on new proteins, run `cv` with the same --model. The network's
    training is kept in the store after each epoch, so run the same command again to resume.
    """
    from whl_dask.jobs.train import train as run_train

    with given_cluster(workers, scheduler) as client, progress_bars() as progress:
        report = run_train(
            **arguments, spectra=not no_spectra, client=client, workers=workers, progress=progress
        )
    tell_some("Note", [f"{note}." for note in report.notes])
    if as_json:
        print_json(asdict(report))
    else:
        print_trained(report)


def print_trained(report: "TrainReport") -> None:
    """Say on standard output what a model learnt from, and where it is."""
    facts = report.training
    size = f"{counted(facts['proteins'], 'protein')}, {counted(facts['atoms'], 'atom')}"
    click.echo(f"Trained on version {report.version} of {one_line(report.store)}: {size}.")
    if scores := facts.get("pcc_within"):
        click.echo(
            f"The mean PCC within held-out {'clusters' if facts['clusters'] else 'proteins'} is "
            f"{scores['crystal']:.3f} with any crystal, {scores['alone']:.3f} alone, and "
            f"{scores['trace']:.3f} from the Cα atoms alone."
        )
    elif facts["spectra"]:
        click.echo("The spectra helped on held-out proteins, so `predict` will compute them.")
    elif any(choice["spectra"] for choice in facts["tried"]):
        click.echo("The spectra did not help on held-out proteins, so the model leaves them out.")
    click.echo(f"Wrote {one_line(report.path)}.")
