"""Errors of `exact` and `fast`: against the reference file, and of `fast` against `exact`."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
from common import (
    benchmark_ids,
    data,
    positions_of,
    print_header,
    print_row,
    sample_atoms,
)

from whl_dask import Parameters
from whl_dask.features.whl.spectra import prepare, solve
from whl_dask.jobs.cluster import one_blas_thread


def both_solvers(positions, atoms, **settings):
    """Spectra by `fast` and by `exact`, and the prepared protein."""
    prepared = prepare(positions, Parameters(**settings))
    return solve(prepared, atoms), solve(replace(prepared, shortcut=None), atoms), prepared


def worst(values, truth):
    """The largest error of any atom, and the largest of the atoms' median errors."""
    errors = np.abs(values / truth - 1)
    return errors.max(), np.median(errors, axis=1).max()


def against_reference():
    table = pd.read_csv(data() / "reference_spectra.csv")
    print_header(
        "Protein", "Mass", "Atoms", "`exact`, largest", "`fast`, largest", "`fast`, median"
    )
    for (protein, mass), rows in table.groupby([table.columns[0], "mass"], sort=False):
        fast, exact, _ = both_solvers(positions_of(protein), rows.atom.tolist(), mass=mass)
        truth = rows.iloc[:, -150:].to_numpy()
        errors = worst(exact, truth)[0], *worst(fast, truth)
        print_row(protein, mass, len(rows), *(f"{error:.1e}" for error in errors))


def one_protein(protein, mass, atoms, seed):
    """Every atom's largest and median error with 150 modes, and with 60."""
    positions = positions_of(protein)
    chosen = sample_atoms(positions, atoms, seed)
    with one_blas_thread:
        fast, exact, _ = both_solvers(positions, chosen, mass=mass)
        fewer = solve(prepare(positions, Parameters(mass=mass, modes=60)), chosen)
    errors = np.abs(fast / exact - 1), np.abs(fewer / exact[:, :60] - 1)
    return np.transpose([summary(own, axis=1) for own in errors for summary in (np.max, np.median)])


def against_exact(proteins, atoms, seed, processes):
    """Random proteins of sizes that can have a far field, the longer ones favoured."""
    sizes = pd.Series({protein: len(positions_of(protein)) for protein in benchmark_ids()})
    sizes = sizes[sizes >= 80]
    chosen = sizes.sample(proteins, weights=sizes**0.5, random_state=seed).sort_values()
    masses = ["weighted" if index % 3 == 2 else "identity" for index in range(proteins)]
    print_header("Protein", "Residues", "Mass", "Largest", "Median", "60: largest", "60: median")
    results = []
    with ProcessPoolExecutor(processes) as pool:
        found = pool.map(one_protein, chosen.index, masses, [atoms] * proteins, [seed] * proteins)
        for (protein, size), mass, errors in zip(chosen.items(), masses, found, strict=True):
            results.extend(errors)
            print_row(protein, size, mass, *(f"{error:.1e}" for error in errors.max(axis=0)))
    for share in (0.5, 0.99, 1):
        cells = (f"{error:.1e}" for error in np.quantile(results, share, axis=0))
        print_row(f"Quantile {share} of {len(results)} atoms", "", "", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["reference", "exact"], help="what to compare with")
    parser.add_argument("--proteins", type=int, default=50)
    parser.add_argument("--atoms", type=int, default=20, help="of each protein")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    with one_blas_thread:
        if options.check == "reference":
            against_reference()
        else:
            against_exact(options.proteins, options.atoms, options.seed, options.processes)
