"""The scores that pipelines/paper.toml and pipelines/comparison.toml kept in their store."""

import argparse

import numpy as np
from common import print_header, print_row

from whl_dask import list_results
from whl_dask.report.scores import summarise_results

# Pairs of (model, features) at protein level, with and without the spectra or the predictor's work.
CONTRASTS = [
    (("hist", "geometry+whl"), ("hist", "geometry")),
    (("hist", "whl"), ("wcn", "own")),
    (("predictor", "own"), ("hist", "geometry+whl")),
]


def print_scores(results):
    print_header("Level", "Model", "Features", "k", "Seeds", "Pooled", "SD", "Within")
    for row in summarise_results(results):
        own, scores = row.setting, (row.pcc, row.pcc_sd, row.pcc_within)
        shown = ("" if score is None else f"{score:.4f}" for score in scores)
        print_row(own.level, own.model, own.features, own.modes, row.seeds, *shown)


def within(result):
    """The PCC within each protein, and the fold that held it out."""
    atoms = result.predictions().to_dataframe().groupby("protein_id")
    scores = atoms[["predicted", "b_factor"]].apply(lambda own: own.corr().iloc[0, 1])
    return scores, atoms.fold.first()


def print_contrasts(results):
    """Differences protein by protein, so that what all models find hard cancels."""
    most = max(result.settings["modes"] for result in results)
    scores = {}
    for result in results:
        own = result.settings
        if own["level"] == "protein" and own["modes"] == most:
            scores.setdefault((own["model"], own["features"]), []).append(result)
    print_header("Within-protein PCC of", "Less that of", "Mean", "SE", "Proteins that gain")
    for pair in CONTRASTS:
        if set(pair) <= set(scores):
            one, other = (np.mean([within(r)[0] for r in scores[key]], axis=0) for key in pair)
            gain = (one - other)[np.isfinite(one - other)]
            numbers = f"{gain.mean():+.4f}", f"{gain.std(ddof=1) / np.sqrt(len(gain)):.4f}"
            print_row(*map(", ".join, pair), *numbers, f"{(gain > 0).sum()} of {len(gain)}")


def print_folds(results):
    """Fold by fold, for the paper's regressor and the predictor."""
    print_header("Level", "Model", "Features", "k", "Seed", "Score", "Folds")
    for result in results:
        own = result.settings
        if own["model"] in ("gbr", "ranked", "predictor"):
            rows = {"Pooled": result.scores["pcc_folds"]}
            if own["model"] == "predictor":
                scores, fold = within(result)
                rows["Within"] = scores.groupby(fold).mean()
            for score, folds in rows.items():
                names = (own[name] for name in ("level", "model", "features", "modes", "seed"))
                print_row(*names, score, " ".join(f"{value:.4f}" for value in folds))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", nargs="?", default="whl-paper/store")
    kept = list_results(parser.parse_args().store)
    print_scores(kept)
    print_contrasts(kept)
    print_folds(kept)
