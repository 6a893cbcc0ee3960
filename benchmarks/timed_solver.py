"""Times the solver of whichever release is first on the path, as `against_release.py` asks.

It reads one JSON request from each line, and answers with the seconds that it took.
"""

import json
import resource
import sys
import time

import numpy as np

import whl_dask

try:
    from whl_dask.features.whl.spectra import prepare, solve
except ImportError:  # release 53feed4
    from whl_dask.protein.spectra import prepare, solve

prepared = None
for line in sys.stdin:
    request = json.loads(line)
    start = time.perf_counter()
    if "positions" in request:
        prepared = None
        parameters = whl_dask.Parameters(**request["parameters"])
        prepared = prepare(np.array(request["positions"]), parameters)
    else:
        solve(prepared, request["atoms"])
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([seconds, peak / (2**30 if sys.platform == "darwin" else 2**20)]), flush=True)
