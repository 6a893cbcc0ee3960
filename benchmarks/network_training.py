"""What each part of the network's inputs adds, and a model that has not seen the benchmark.

Both read the store that pipelines/flexibility.toml builds, and need PyTorch.
"""

import argparse
import csv
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import data, print_header, print_row
from sklearn.ensemble import HistGradientBoostingRegressor

import whl_dask
from whl_dask.features.geometry.neighbours import standardised
from whl_dask.jobs.cross_validate import Settings, plan_folds
from whl_dask.jobs.kept_folds import Folds
from whl_dask.jobs.network_folds import held_out, trained_members
from whl_dask.jobs.progress import no_progress
from whl_dask.jobs.train_network import train_network
from whl_dask.learn.folds import split_atoms
from whl_dask.learn.metrics import pearson
from whl_dask.learn.model_file import encode_model
from whl_dask.learn.network.examples import read
from whl_dask.learn.network.inputs import graph_of

CLUSTERS = Path(__file__).parents[1] / "pipelines/flexibility/clusters.csv"
FOLD, EPOCHS = 0, 8
#: The groups of inputs that each network goes without, and the one view that it is shown.
NETWORKS = {
    "The full network": ((), "crystal"),
    "Without the fields": (("fields",), "crystal"),
    "Only the fields, the backbone and the graph": (("packing", "contacts"), "crystal"),
    "Only the backbone and the graph": (("packing", "contacts", "fields"), "crystal"),
    "Without the crystal": ((), "alone"),
}


def network_profiles(course, client, without, view):
    views = (float(view == "crystal"), float(view == "alone"), 0.0, 0.0)
    course = replace(
        course, recipe=replace(course.recipe, epochs=EPOCHS, views=views, without=without)
    )
    members = trained_members(course, {FOLD: b""}, lambda *_: None, client, no_progress)
    ((_, estimates),) = held_out(course, members, [view], client)
    return {example: values[0, 0] for example, values in estimates.items()}


def boosting(course):
    """Trees on the columns that each residue gives the network, with the network's weighting."""
    random, tables, targets = np.random.default_rng(0), [], []
    seen = [example for example in course.examples if example.fold != FOLD]
    for example, protein in read(course.table, course.label, seen):
        share = min(1, course.recipe.large / len(example.rows))
        share *= example.relatives**-course.recipe.cluster_power
        rows = (random.random(len(example.rows)) < share) & np.isfinite(protein["label"])
        tables.append(graph_of(protein, "crystal").nodes[rows])
        targets.append(standardised(protein["label"])[rows])
    model = HistGradientBoostingRegressor(
        max_iter=500,
        learning_rate=0.06,
        max_leaf_nodes=63,
        max_features=0.3,
        early_stopping=False,
        random_state=0,
    )
    return model.fit(np.concatenate(tables), np.concatenate(targets))


def ablations(plan, client):
    course = Folds(plan).course
    with ThreadPoolExecutor(len(NETWORKS)) as pool:
        made = pool.map(lambda each: network_profiles(course, client, *each), NETWORKS.values())
        profiles = dict(zip(NETWORKS, made, strict=True))
    trees, ids = boosting(course), whl_dask.open_store(plan.store).protein_id.values
    clusters = {}
    unseen = [example for example in course.examples if example.fold == FOLD]
    for example, protein in read(course.table, course.label, unseen):
        if np.isnan(protein["escape_time"]).any():
            continue
        each = [profile[example] for profile in profiles.values()]
        each += [trees.predict(graph_of(protein, "crystal").nodes), protein["escape_time"] ** -0.5]
        known = np.isfinite(protein["label"])
        scores = [pearson(values[known], protein["label"][known]) for values in each]
        clusters.setdefault(plan.clusters[ids[example.rows.start]], []).append(scores)
    table = np.array([np.mean(scores, axis=0) for scores in clusters.values()])
    print_header(f"{len(table)} held-out clusters", "PCC", "Below the full network")
    names = [*NETWORKS, "Gradient boosting on the same inputs", "The escape time, untrained"]
    for name, column in zip(names, table.T, strict=True):
        cells = (column, 3), (table[:, 0] - column, 4)
        print_row(
            name, *(f"{v.mean():.{k}f} ± {v.std(ddof=1) / len(v) ** 0.5:.{k}f}" for v, k in cells)
        )


def without_homologues(plan, client, out):
    """Train as the pipeline file does, with the relatives of the paper's benchmark unlabelled."""
    with open(data() / "crystals/entries.tsv", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        related = [row["protein_id"] for row in rows if row["benchmark_homologue"] == "yes"]
    labels = whl_dask.open_store(plan.store)[["b_factor"]].compute(scheduler="synchronous")
    labels = labels.where(~labels.protein_id.isin(related))
    clusters = {name: cluster for name, cluster in plan.clusters.items() if name not in related}
    plan = replace(plan, split=split_atoms(labels, plan.settings, clusters), clusters=clusters)
    model = train_network(plan, client, no_progress)[0]
    Path(out).write_bytes(encode_model(model, compress=True))
    print(model.training)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("--without-homologues", metavar="MODEL", help="write such a model instead")
    options = parser.parse_args()
    planned = plan_folds(options.store, Settings(model="network", folds=4, clusters=CLUSTERS))
    with whl_dask.connect() as cluster:
        if options.without_homologues:
            without_homologues(planned, cluster, options.without_homologues)
        else:
            ablations(planned, cluster)
