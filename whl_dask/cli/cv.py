"""The ``cv`` command."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from whl_dask.cli.common import (
    cluster_options,
    counted,
    json_option,
    one_line,
    print_json,
    tell,
    tell_some,
)
from whl_dask.cli.export import version_option
from whl_dask.cli.progress import progress_bars
from whl_dask.cli.train import network_options
from whl_dask.learn.network.recipe import settings_of
from whl_dask.learn.settings import LEVELS, MODELS, ROWS, Settings

if TYPE_CHECKING:
    from whl_dask.jobs.cross_validate import Result

_ADVICE = {
    "protein": (
        "To ask which parts of one protein move, read the within-protein PCC. The pooled PCC is "
        "the paper's measure: it also rewards guessing each protein's overall B, and it varies "
        "widely between folds, so quote it with its spread."
    ),
    "atom": (
        "At atom level the model has seen other atoms of the same protein, so the pooled PCC "
        "mostly measures recognising the protein. To ask which parts of a new protein move, use "
        "--level protein and read the within-protein PCC."
    ),
}


@click.command(
    short_help="Cross-validate the prediction of B-factors from a store.",
    context_settings={"show_default": True},
)
@click.argument("store")
@click.option(
    "--features",
    default=Settings.features,
    metavar="SET+SET",
    help="Any union of the store's feature sets, such as geometry+extras. whl is the spectra, "
    "consensus is whl+extras, and user is the columns of attached tables.",
)
@click.option(
    "--level",
    type=click.Choice(LEVELS),
    default=Settings.level,
    help="Hold out whole proteins, or single atoms.",
)
@click.option("--modes", type=int, metavar="K", help="Eigenvalues per atom.  [default: all stored]")
@click.option(
    "--model",
    type=click.Choice(MODELS),
    default=Settings.model,
    help="gbr is the paper's gradient boosting, ranked a quicker program for it, and hist for a "
    "quick look. predictor and network are what `train` fits. The others are baselines.",
)
@click.option("--folds", default=Settings.folds, metavar="N", help="Number of folds.")
@click.option("--seed", default=Settings.seed, metavar="S", help="Seed of the split and the model.")
@click.option(
    "--rows",
    type=click.Choice(ROWS),
    default=Settings.rows,
    help="Every labelled atom, or those that pair with the attached tables.",
)
@click.option(
    "--clusters",
    default="",
    show_default=False,
    metavar="FILE",
    help="CSV of protein_id and cluster: keep each cluster in one fold.",
)
@network_options
@version_option
@cluster_options
@json_option
def cv(
    store: str,
    version: str | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Cross-validate the prediction of B-factors from a store.

    Reports Pearson correlations (PCC) on atoms that the model has not seen. Atoms without a real
    B-factor are left out. Folds are kept in the store as they finish, so run the same command
    again to resume.
    """
    from whl_dask.jobs.cluster import connect
    from whl_dask.jobs.cross_validate import cross_validate, plan_folds, recall

    plan = plan_folds(store, settings_of(**settings), version=version)
    result = recall(plan)
    if result is None:
        with connect(workers, scheduler) as client, progress_bars() as progress:
            result = cross_validate(plan, client=client, progress=progress)
    tell_notes(result)
    if as_json:
        print_json(scores_document(result))
    else:
        print_scores(result)


def tell_notes(*results: "Result") -> None:
    """Say each note of the plans once on standard error, and why a result is not kept."""
    notes = dict.fromkeys(note for result in results for note in result.plan.notes)
    tell_some("Note", [f"{note}." for note in notes])
    for result in results:
        if result.not_kept:
            tell(f"Note: this result is not kept in {result.plan.store}: {result.not_kept}.")


def scores_document(result: "Result") -> dict[str, Any]:
    """What ``--json`` prints."""
    plan = result.plan
    return {
        **asdict(result.scores),
        "proteins": plan.split.proteins,
        "atoms": plan.split.rows.size,
        "atoms_unlabelled": plan.split.unlabelled,
        "store": plan.store,
        "version": plan.version,
        **asdict(plan.settings),
        "folds_reused": result.folds_reused,
        "path": result.path,
        "notes": plan.notes,
    }


def print_scores(result: "Result", *, advise: bool = True) -> None:
    """Show on standard output what was run, its scores, and how to read them."""
    plan, scores = result.plan, result.scores
    settings, split = plan.settings, plan.split
    modes = "" if settings.modes is None else f"{counted(settings.modes, 'mode')}, "
    label = "" if settings.label == "b_factor" else f"label {one_line(settings.label)}, "
    size = f"{counted(split.proteins, 'protein')}, {counted(split.rows.size, 'atom')}"
    click.echo(f"Version {plan.version} of {one_line(plan.store)}: {size}.")
    if split.unlabelled:
        lacking = "a B-factor" if settings.label == "b_factor" else one_line(settings.label)
        click.echo(f"Left out: {counted(split.unlabelled, 'atom')} without {lacking}.")
    if settings.rows == "paired":
        click.echo("Only the atoms that pair with the attached tables take part.")
    if plan.clusters:
        click.echo(f"Folds keep {counted(len(set(plan.clusters.values())), 'cluster')} together.")
    if result.folds_reused:
        click.echo(f"Reused: {counted(result.folds_reused, 'fold')} of an earlier run.")
    click.echo(
        f"{settings.folds} folds at {settings.level} level; features {settings.features}, "
        f"{modes}model {settings.model}, {label}seed {settings.seed}.\n"
    )

    folds = sum(pcc is not None for pcc in scores.pcc_folds)
    spread = "" if scores.pcc_sd is None else f" (SD {scores.pcc_sd:.3f})"
    pooled = _mean(scores.pcc, folds, settings.folds, "fold") + spread
    within = _mean(scores.pcc_within, scores.proteins_scored, split.proteins, "protein")
    click.echo(f"  Pooled PCC          {pooled}\n  Within-protein PCC  {within}\n")
    if not advise:
        return

    advice = _ADVICE[settings.level]
    if folds < settings.folds or scores.proteins_scored < split.proteins:
        advice += " A PCC is undefined, and skipped, where labels or predictions do not vary."
    click.echo(click.wrap_text(advice))


def _mean(value: float | None, defined: int, total: int, noun: str) -> str:
    if value is None:
        return "undefined"
    some = f"{defined:,} of " if defined < total else ""
    return f"{value:6.3f}  mean of {some}{counted(total, noun)}"
