"""Time and memory of `whl_dask.fields` on one thread, against the plain way.

Both ways use our reader and our search for mates, and the times include them.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import data, print_header, print_row, processor
from plain_fields import plain_escape_time
from structures import UNIT, peak_memory, write_block
from threadpoolctl import threadpool_limits

from whl_dask import fields, read_structure

#: A crystal of 283 residues.
SMALL = "crystals/train/13SC.*"


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def surroundings(path):
    structure = read_structure(path)
    return structure.atoms_in("crystal").positions, structure.positions


def plain(path):
    return plain_escape_time(*surroundings(path))


def everything(path):
    """What a build computes."""
    structure = read_structure(path)
    return [fields(structure, context, variables="all") for context in ("crystal", "alone")]


def entries():
    paths = sorted((data() / "crystals/test").glob("*.gz"))
    ways = {
        "The plain way": plain,
        "`fields(path, context='crystal')`": lambda path: fields(path, "crystal").escape_time,
        "Of both, reading and mates": surroundings,
        "Every variable in both contexts": everything,
    }
    everything(paths[0])
    seconds, residues, worst = np.zeros(len(ways)), 0, 0.0
    for path in paths:
        (theirs, ours, *_), times = zip(*(timed(way, path) for way in ways.values()), strict=True)
        seconds += times
        residues, worst = residues + len(ours), max(worst, np.abs(ours.data / theirs - 1).max())
    print(
        f"{len(paths)} entries, {residues:,} residues; the two ways differ by at most {worst:.1e}"
    )
    print_header("Way", "ms per residue", "ms per entry", "Times quicker than the plain way")
    for name, total in zip(ways, 1e3 * seconds, strict=True):
        ratio = 1e3 * seconds[0] / total
        print_row(name, f"{total / residues:.3f}", f"{total / len(paths):.0f}", f"{ratio:.1f}")


def one_file(path):
    """In a process of its own, so that the peak of memory is this file's."""
    everything(next(data().glob(SMALL)))
    cells = []
    for way in (lambda path: fields(path, "crystal"), everything):
        seconds = min(timed(way, path)[1] for _ in range(3))
        cells.append((seconds, peak_memory() / 2**20))
    values, base = timed(plain, path)
    print_row(
        f"{len(values):,}",
        *(
            text
            for seconds, peak in cells
            for text in (f"{seconds:.2f}", f"{1e3 * seconds / len(values):.3f}", f"{peak:.0f}")
        ),
        f"{base / cells[0][0]:.1f}",
    )


def sizes():
    print(f"\nThe two larger ones are blocks of the cells of {UNIT}.")
    print_header(
        *("Residues", "Escape time: seconds", "ms per residue", "Peak MiB"),
        *("Everything: seconds", "ms per residue", "Peak MiB", "Escape time: times quicker"),
    )
    with tempfile.TemporaryDirectory() as folder:
        blocks = {Path(folder, "a.cif"): (2, 1, 1), Path(folder, "b.cif"): (4, 3, 2)}
        for path, cells in blocks.items():
            write_block(path, cells)
        for path in (next(data().glob(SMALL)), *blocks):
            subprocess.run([sys.executable, __file__, "--file", path], check=True)


def first_use():
    code = f"import whl_dask; whl_dask.fields({str(next(data().glob(SMALL)))!r})"
    with tempfile.TemporaryDirectory() as folder:
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": folder}, "check": True}
        cold, warm = (
            timed(subprocess.run, [sys.executable, "-c", code], **options)[1] for _ in "12"
        )
    print(f"\nA new process takes {cold:.1f} s when it compiles, and {warm:.1f} s after that.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--file", help="Time this file alone.")
    options = parser.parse_args()
    with threadpool_limits(1):
        if options.file:
            one_file(options.file)
        else:
            print(processor())
            entries()
            sizes()
            first_use()
