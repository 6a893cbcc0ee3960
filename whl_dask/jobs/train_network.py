"""Make one model of the networks of a cross-validation's folds."""

import json
from dataclasses import asdict

import numpy as np
from distributed import Client

from whl_dask._version import __version__
from whl_dask.jobs.kept_folds import Folds, Plan
from whl_dask.jobs.network_folds import held_out
from whl_dask.jobs.progress import Progress
from whl_dask.learn.network.calibration import assess
from whl_dask.learn.network.examples import Example
from whl_dask.learn.network.inputs import SETS, Singles
from whl_dask.learn.network.model import NETWORK_FORMAT, InputSet, Network, lowest_for
from whl_dask.learn.network.recipe import VIEWS


def train_network(plan: Plan, client: Client, progress: Progress) -> tuple[Network, list[str]]:
    """The model, and notes for the user. It does not depend on the workers or on interruptions."""
    folds, settings, split = Folds(plan), plan.settings, plan.split
    members = folds.networks(range(settings.folds), client, progress)
    estimates: dict[Example, Singles] = {}
    progress("Calibrating", 0, settings.folds)
    for done, (fold, own) in enumerate(held_out(folds.course, members, list(VIEWS), client), 1):
        folds.add_estimates(fold, own)
        estimates |= own
        progress("Calibrating", done, settings.folds)
    result, version = folds.finish(), folds.course.table.version
    labels = np.full(version.atoms, np.nan)
    labels[split.rows] = split.labels
    widening, scores = assess(estimates, labels)
    records = {record.name: record for record in version.feature_sets}
    model = Network(
        format="whl-dask-model",
        format_version=NETWORK_FORMAT,
        package_version=__version__,
        label=settings.label,
        lowest=lowest_for(settings.label, split.labels),
        feature_sets={
            name: InputSet(revision=records[name].revision, parameters=records[name].parameters)
            for name in (features.name for features in SETS)
        },
        training={
            "proteins": split.proteins,
            "atoms": split.rows.size,
            "clusters": len(set(plan.clusters.values())) if plan.clusters else None,
            "label": settings.label,
            "seed": settings.seed,
            "folds": settings.folds,
            "spectra": False,
            "recipe": json.loads(json.dumps(asdict(folds.course.recipe))),
            "pcc_within": scores,
        },
        members=list(members.values()),
        widening=widening,
    )
    lost = (
        [f"No checkpoints are kept in {plan.store}: {result.not_kept}"] if result.not_kept else []
    )
    return model, [*plan.notes, *lost]
