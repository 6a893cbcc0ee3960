"""The small predictor on other features than it was trained on."""

import argparse

import numpy as np
from common import data, print_header, print_row

from whl_dask import read_structure
from whl_dask.features.extras.annotations import annotate
from whl_dask.features.extras.definition import ANNOTATIONS, FACTS
from whl_dask.features.model_inputs import predictor_inputs
from whl_dask.jobs.cluster import one_blas_thread
from whl_dask.learn.folds import split_atoms
from whl_dask.learn.metrics import pearson
from whl_dask.learn.models import all_inputs
from whl_dask.learn.proteins import load, open_atoms, runs
from whl_dask.learn.settings import Settings
from whl_dask.learn.training import train_predictor
from whl_dask.store.format.location import Location

LABELS = ("chain", "residue_number", "insertion_code")
OF_ATOMS = [name for name in ANNOTATIONS if name != "residue_type"]


def our_features(protein, path):
    """The stored protein, with the features of its full-atom file in place of the table's."""
    structure = read_structure(path)
    labels = zip(*(getattr(structure, name) for name in LABELS), strict=True)
    places = {label: row for row, label in enumerate(labels)}
    rows = [places.get(label, -1) for label in zip(*map(protein.get, LABELS), strict=True)]
    return protein | {k: np.append(v, np.nan)[rows] for k, v in annotate(structure).items()}


def without(protein, names):
    return protein | {name: np.nan * protein[name] for name in names}


def held_out(store, folds):
    """For each fold, a model trained on the published tables, and the proteins it has not seen."""
    location = Location.of(store)
    atoms = load(open_atoms(location).isel(mode=slice(0)), location)
    split, inputs = split_atoms(atoms, Settings(folds=folds)), all_inputs(atoms)
    columns = {name: v.values for name, v in atoms.variables.items() if "atom" in v.dims}
    for fold in range(folds):
        seen = split.fold != fold
        training = {name: values[split.rows[seen]] for name, values in inputs.items()}
        model = train_predictor(training, split.labels[seen], split.protein[seen], atoms.attrs)
        each = (split.rows[~seen][own] for own in runs(split.protein[~seen]))
        yield model, [{name: values[rows] for name, values in columns.items()} for rows in each]


def other_features(trials):
    """The PCC within the proteins that have a full-atom file."""
    scores = []
    for model, proteins in trials:
        for protein in proteins:
            path = data() / f"full_atom/{protein['protein_id'][0].partition('_')[0]}.pdb.gz"
            if path.exists():
                ours = our_features(protein, path)
                forms = protein, ours, without(ours, OF_ATOMS)
                profiles = (model.apply(predictor_inputs(form))[0] for form in forms)
                scores.append([pearson(profile, protein["b_factor"]) for profile in profiles])
    print_header("Proteins", "Published tables", "Our features", "Cα only")
    print_row(len(scores), *(f"{score:.4f}" for score in np.mean(scores, axis=0)))


def missing_header(trials):
    """The pooled PCC, since the header bears only on a protein's level."""
    scores = []
    for model, proteins in trials:
        labels = np.concatenate([protein["b_factor"] for protein in proteins])
        scores.append([])
        for names in ((), FACTS, (*FACTS, *OF_ATOMS)):
            each = [model.apply(predictor_inputs(without(own, names)))[1] for own in proteins]
            scores[-1].append(pearson(np.concatenate(each), labels))
    print_header("Pooled, all features", "No header", "Nor other atoms than Cα")
    print_row(*(f"{score:.4f}" for score in np.mean(scores, axis=0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", help="of paper.toml")
    parser.add_argument("--folds", type=int, default=3)
    options = parser.parse_args()
    with one_blas_thread:
        trained = list(held_out(options.store, options.folds))
        other_features(trained)
        missing_header(trained)
