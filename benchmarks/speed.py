"""Time per atom of the three solvers, on one thread, with each protein's set-up included.

Where all atoms would take too long, random ones stand for them, and the set-up is spread over
all the protein's atoms.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from common import (
    benchmark_ids,
    positions_of,
    print_header,
    print_row,
    processor,
    sample_atoms,
    warm_up,
)
from matplotlib.figure import Figure

from whl_dask import Parameters
from whl_dask.features.whl.spectra import atom_blocks, prepare, solve
from whl_dask.jobs.cluster import one_blas_thread

SOLVERS = ("reference", "exact", "fast")
ALL = 10**6
# How many atoms each of the solvers is timed on.
PLAN = {
    "1YJO": (2, ALL, ALL),
    "1DF4": (2, ALL, ALL),
    "1TZV": (2, 32, ALL),
    "1U9C": (3, ALL, ALL),
    "1IDP": (1, 16, 128),
    "1GCO": (1, 6, 256),
    "1QKI": (0, 2, 256),
}


def seconds_per_atom(positions, solver, count):
    atoms, parameters = sample_atoms(positions, count), Parameters(solver=solver)
    if not atoms:
        return np.nan
    start = time.perf_counter()
    prepared = prepare(positions, parameters)
    ready = time.perf_counter()
    for block in atom_blocks(len(atoms)):
        solve(prepared, atoms[block.start : block.stop])
    return (ready - start) / len(positions) + (time.perf_counter() - ready) / len(atoms)


def whole_set(sizes, seconds, lengths):
    """Seconds for proteins of these lengths: log–log between those timed, linear beyond."""
    sizes, seconds = sizes[np.isfinite(seconds)], seconds[np.isfinite(seconds)]
    within = np.exp(np.interp(np.log(lengths), np.log(sizes), np.log(seconds)))
    return lengths @ (within * np.maximum(lengths / sizes[-1], 1))


def draw(sizes, table, path):
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for solver, seconds, marker in zip(SOLVERS, table.T, "s^o", strict=True):
        axes.loglog(sizes, seconds, marker=marker, label=solver)
    axes.set(xlabel="Residues", ylabel="Seconds per atom, with set-up")
    axes.set_title(f"One thread of an {processor()}", fontsize=9)
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, help="where to draw time against size")
    parser.add_argument("--all-atoms", action="store_true", help="never sample for `fast`")
    options = parser.parse_args()
    warm_up()
    print(processor())
    names = [f"`{solver}`, ms" for solver in SOLVERS]
    print_header("Protein", "Residues", *names, "`exact`, times", "`fast`, times")
    sizes, table = [], []
    for protein, counts in PLAN.items():
        positions = positions_of(protein)
        counts = (*counts[:2], ALL) if options.all_atoms else counts
        row = [seconds_per_atom(positions, *job) for job in zip(SOLVERS, counts, strict=True)]
        sizes.append(len(positions))
        table.append(row)
        print_row(protein, f"{len(positions):,}", *cells(row))

    sizes, table = np.array(sizes), np.array(table)
    lengths = np.array([len(positions_of(protein)) for protein in benchmark_ids()])
    totals = np.array([whole_set(sizes, seconds, lengths) for seconds in table.T])
    print_row("All 346, estimated", f"{lengths.sum():,}", *cells(totals / lengths.sum()))
    print("\nCore-hours for all 346:", ", ".join(f"{total / 3600:.1f}" for total in totals))
    fast = dict(zip(PLAN, table[:, 2], strict=True))
    print(f"`fast` on 1QKI over `fast` on 1U9C: {fast['1QKI'] / fast['1U9C']:.2f}")
    if options.figure:
        draw(sizes, table, options.figure)


def cells(row):
    numbers = [1e3 * seconds for seconds in row] + [row[0] / seconds for seconds in row[1:]]
    return [f"{number:,.0f}" if np.isfinite(number) else "" for number in numbers]


if __name__ == "__main__":
    with one_blas_thread:
        main()
