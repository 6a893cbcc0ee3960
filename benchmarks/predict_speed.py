"""The time and memory of the command `predict`, beside those of another checkout, on one thread."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import data, print_header, print_row, processor
from structures import write_block

import whl_dask

SMALL = "crystals/train/13SC.pdb.gz"
BLOCKS = ((2, 1, 1), (3, 3, 1))
THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


def command(checkout, path, folder, **environment):
    """The seconds and the peak of memory, in MiB, of one command."""
    environment |= dict.fromkeys(THREADS, "1") | {"PYTHONPATH": str(checkout)}
    program = "from whl_dask.cli import main; main()"
    arguments = [sys.executable, "-c", program, "predict", str(path), "--out", "out.csv"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    start = time.perf_counter()
    child = subprocess.Popen(arguments, cwd=folder, env=os.environ | environment, **quiet)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"predict failed for {path} in {checkout}")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", type=Path, help="a checkout of another commit")
    checkouts = Path(whl_dask.__file__).parents[1], parser.parse_args().baseline.resolve()
    print(processor())
    with tempfile.TemporaryDirectory() as scratch:
        first = command(checkouts[0], data() / SMALL, scratch, NUMBA_CACHE_DIR=f"{scratch}/kernels")
        print(f"The very first run, which compiles: {first[0]:.1f} s")
        paths = [data() / SMALL, *(Path(scratch, f"block{k}.cif") for k in range(len(BLOCKS)))]
        for path, cells in zip(paths[1:], BLOCKS, strict=True):
            write_block(path, cells)
        for checkout in checkouts:
            command(checkout, paths[0], scratch)
        print_header("Residues", "Seconds", "MiB", "Baseline's seconds", "Its MiB", "Times quicker")
        for path, repeats in zip(paths, (7, 3, 1), strict=True):
            runs = [[command(each, path, scratch) for each in checkouts] for _ in range(repeats)]
            ours, theirs = (
                [statistics.median(v) for v in zip(*each, strict=True)]
                for each in zip(*runs, strict=True)
            )
            cells = f"{ours[0]:.2f}", f"{ours[1]:.0f}", f"{theirs[0]:.2f}", f"{theirs[1]:.0f}"
            print_row(
                f"{len(whl_dask.read_structure(path).positions):,}",
                *cells,
                f"{theirs[0] / ours[0]:.2f}",
            )
