"""What the spectra cost where METIS has no wheel, as a ratio to their time with it."""

import sys
import time
from unittest.mock import patch

import numpy as np
from common import positions_of, print_header, print_row, processor, sample_atoms, warm_up

from whl_dask import Parameters
from whl_dask.features.whl.spectra import prepare, solve
from whl_dask.jobs.cluster import one_blas_thread

CASES = [("1DF4", "exact", 16), ("1U9C", "exact", 8), ("1U9C", "fast", 32), ("1GCO", "fast", 32)]
ROUNDS = 3


def measure(positions, solver, atoms):
    """Seconds per atom with the set-up spread over the protein, and the eigenvalues."""
    start = time.perf_counter()
    prepared = prepare(positions, Parameters(solver=solver))
    ready = time.perf_counter()
    values = solve(prepared, atoms)
    return (ready - start) / len(positions) + (time.perf_counter() - ready) / len(atoms), values


def without_metis():
    return patch.dict(sys.modules, pymetis=None)


def main():
    warm_up()
    with without_metis():
        warm_up()
    print(processor())
    print_header("Protein", "Residues", "Solver", "Time without METIS / with", "Largest difference")
    for protein, solver, count in CASES:
        positions = positions_of(protein)
        atoms, ratios = sample_atoms(positions, count), []
        for _ in range(ROUNDS):
            seconds, values = measure(positions, solver, atoms)
            with without_metis():
                slower, others = measure(positions, solver, atoms)
            ratios.append(slower / seconds)
        difference = np.nanmax(np.abs(others / values - 1))
        print_row(protein, len(positions), solver, f"{np.median(ratios):.2f}", f"{difference:.0e}")


if __name__ == "__main__":
    with one_blas_thread:
        main()
