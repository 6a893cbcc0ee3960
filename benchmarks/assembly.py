"""Time and memory of `fast` on an assembly: copies of a protein, each touching the last."""

import argparse
import resource
import sys
import time
from dataclasses import replace

import numpy as np
from common import positions_of, print_header, print_row, sample_atoms, warm_up
from scipy.spatial import KDTree

from whl_dask import Parameters
from whl_dask.features.whl.spectra import prepare, solve
from whl_dask.jobs.cluster import one_blas_thread

CONTACT = 4.5  # Å between the nearest Cα atoms of two copies: their manifolds join
ROUNDS = 3


def assembly(positions, copies):
    """Copies on a lattice, three by three in layers, as close along each axis as contact allows."""
    tree, steps = KDTree(positions), np.ptp(positions, axis=0) + CONTACT
    for axis, direction in enumerate(np.eye(3)):
        while tree.query(positions + steps[axis] * direction)[0].min() > CONTACT:
            steps[axis] -= 0.13
    places = np.stack(np.unravel_index(np.arange(copies), (copies, 3, 3)), axis=1)
    return np.concatenate([positions + place * steps for place in places])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--protein", default="1GCO")
    parser.add_argument("--copies", type=int, default=19)
    parser.add_argument("--atoms", type=int, default=32, help="random atoms to time")
    parser.add_argument("--checks", type=int, default=1, help="of those, to solve exactly too")
    parser.add_argument("--mass", default="identity")
    options = parser.parse_args()
    warm_up()
    positions = assembly(positions_of(options.protein), options.copies)
    atoms, start = sample_atoms(positions, options.atoms), time.perf_counter()
    prepared = prepare(positions, Parameters(mass=options.mass))
    ready = time.perf_counter()
    if prepared.shortcut is None:
        sys.exit(f"After {ready - start:.0f} s of set-up, `fast` chose to solve exactly.")
    values = solve(prepared, atoms)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    # The two take turns, so that a change in the machine's speed affects both.
    other, begun = positions_of("1QKI"), time.perf_counter()
    both = (prepared, atoms), (prepare(other, prepared.parameters), sample_atoms(other, len(atoms)))
    seconds = np.array(
        [(ready - start) / len(positions), (time.perf_counter() - begun) / len(other)]
    )
    for index in [0, 1] * ROUNDS:
        begun = time.perf_counter()
        solve(*both[index])
        seconds[index] += (time.perf_counter() - begun) / len(atoms) / ROUNDS
    solved = time.perf_counter()
    exact = solve(replace(prepared, shortcut=None), atoms[: options.checks])
    errors = np.abs(values[: len(exact)] / exact - 1)
    row = {
        "Residues": f"{len(positions):,}",
        "Set-up, s": f"{ready - start:.0f}",
        "An atom with its share of that, ms": f"{1e3 * seconds[0]:.0f}",
        "The same for 1QKI, ms": f"{1e3 * seconds[1]:.0f}",
        "An atom by `exact`, s": f"{(time.perf_counter() - solved) / len(exact):.0f}",
        "Largest error": f"{errors.max():.1e}",
        "Largest median": f"{np.median(errors, axis=1).max():.1e}",
        "Prepared, GiB": f"{sys.getsizeof(prepared) / 2**30:.2f}",
        "Peak, GiB": f"{peak / (2**30 if sys.platform == 'darwin' else 2**20):.1f}",
    }
    print_header(*row)
    print_row(*row.values())


if __name__ == "__main__":
    with one_blas_thread:
        main()
