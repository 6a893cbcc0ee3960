"""A build of the paper's proteins, and how much of its wall time the workers spend solving.

The store that it leaves serves `whl-dask cv`.
"""

import argparse
import tempfile
import time
from collections import Counter

import distributed
from common import benchmark_ids, data, print_header, print_row, processor, structure_path
from dask.utils import key_split

import whl_dask

SOLVING = ("prepare", "block")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store", help="a folder that does not exist yet")
    parser.add_argument("--proteins", type=int, help="only the first so many")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    paths = [structure_path(protein) for protein in benchmark_ids()[: options.proteins]]
    tables = [data() / "MDG_bfactor/features/features-blind-prediction"]
    start = time.perf_counter()
    with whl_dask.connect(workers=options.workers) as client:
        with tempfile.TemporaryDirectory() as folder:  # so that compiling is not taken for solving
            whl_dask.build([structure_path("1TZV")], f"{folder}/store", client=client)
        ready = time.perf_counter()
        with distributed.get_task_stream(client) as stream:
            whl_dask.build(paths, options.store, tables=tables, client=client)
        wall = time.perf_counter() - ready

    seconds, counts = Counter(), Counter()
    for task in stream.data:
        for span in task["startstops"]:
            name = key_split(task["key"]) if span["action"] == "compute" else span["action"]
            seconds[name] += (span["stop"] - span["start"]) / options.workers
            counts[name] += 1
    print(f"{processor()}. Starting the cluster and warming it up took {ready - start:.0f} s.")
    print_header("Task", "Count", "Seconds for each worker")
    for name, own in seconds.most_common():
        print_row(name, f"{counts[name]:,}", f"{own:.1f}")
    solving = sum(seconds[name] for name in SOLVING)
    print(f"\nWall time: {wall:.0f} s. Solving: {solving:.0f} s. Ratio: {wall / solving:.3f}.")


if __name__ == "__main__":
    main()
