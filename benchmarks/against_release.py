"""Time per atom against another release, in the same run and on one thread each.

The two take turns, block by block, so that a change in the machine's speed affects both.

    mkdir baseline; git archive 53feed4 | tar x -C baseline
    python benchmarks/against_release.py baseline
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from common import positions_of, print_header, print_row, processor, sample_atoms

from whl_dask.features.whl.spectra import atom_blocks

PROTEINS = ["1U9C", "2Y7L", "1IDP", "3SZH", "1GCO", "1QKI"]
HERE = Path(__file__).resolve().parent


@contextmanager
def timed_solver(source, **settings):
    """A function that passes a request to a process, and returns seconds and peak GiB."""
    environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"} | settings
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, HERE / "timed_solver.py"]
    with subprocess.Popen(command, env=environment, **pipes) as process:

        def ask(**request):
            print(json.dumps(request), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def first_use(ask):
    """Seconds for a set-up and an atom by each solver, which use every kernel."""
    positions, seconds = positions_of("1TZV").tolist(), 0
    for solver in ("fast", "exact"):
        seconds += ask(positions=positions, parameters={"solver": solver})[0] + ask(atoms=[0])[0]
    return seconds


def compiling(sources):
    print_header("Compiling: baseline, s", "This release, s", "Speed-up")
    for _ in range(3):
        seconds = []
        for source in sources:
            with (
                tempfile.TemporaryDirectory() as empty,
                timed_solver(source, NUMBA_CACHE_DIR=empty) as ask,
            ):
                seconds.append(first_use(ask) - first_use(ask))
        print_row(*(f"{own:.1f}" for own in seconds), f"{seconds[0] / seconds[1]:.2f}")


def solving(sources, proteins, modes, most):
    print_header("Protein", "Residues", "Modes", "Baseline, ms", "This release, ms", "Speed-up")
    with ExitStack() as stack:
        both = [stack.enter_context(timed_solver(source)) for source in sources]
        for ask in both:
            first_use(ask)
        for count in modes:
            for protein in proteins:
                positions = positions_of(protein)
                atoms, request = sample_atoms(positions, most), {"positions": positions.tolist()}
                set_up = np.array([ask(**request, parameters={"modes": count})[0] for ask in both])
                blocks = [atoms[block.start : block.stop] for block in atom_blocks(len(atoms))]
                solved = np.sum([[ask(atoms=own)[0] for ask in both] for own in blocks], axis=0)
                old, new = 1e3 * (set_up / len(positions) + solved / len(atoms))
                cells = f"{old:.1f}", f"{new:.1f}", f"{old / new:.2f}"
                print_row(protein, f"{len(positions):,}", count, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("baseline", type=Path, help="the folder that holds the other whl_dask")
    parser.add_argument("--proteins", nargs="+", default=PROTEINS)
    parser.add_argument("--modes", nargs="+", type=int, default=[150, 60])
    parser.add_argument("--atoms", type=int, default=10**6, help="random ones, in place of all")
    parser.add_argument("--compiling", action="store_true", help="time the first use instead")
    options = parser.parse_args()
    print(processor())
    folders = options.baseline.resolve(), HERE.parent
    if options.compiling:
        compiling(folders)
    else:
        solving(folders, options.proteins, options.modes, options.atoms)
