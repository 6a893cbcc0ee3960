"""The version number moves with what decides results, and the soak test still runs."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import whl_dask
from whl_dask.features.registry import BUILT_IN, built_in
from whl_dask.learn.settings import LEARNING_REVISION
from whl_dask.store.format.records import FORMAT_VERSION

#: The store's format, the revision of learning, and that of each built-in set. Only add rows.
RELEASES = {"0.2.0": [2, 2, 1, 1, 1, 1, 1, 1, 1]}


def test_a_new_revision_or_format_comes_with_a_new_version():
    numbers = [FORMAT_VERSION, LEARNING_REVISION, *(built_in(name).revision for name in BUILT_IN)]
    assert (whl_dask.__version__, numbers) == [*RELEASES.items()][-1]


@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
def test_a_short_soak(tmp_path):
    log, script = tmp_path / "soak.jsonl", Path(__file__).parents[1] / "benchmarks/soak.py"
    options = "--kills 12 --s3 none --cases build refresh gc migration cv"
    run = subprocess.run(
        [sys.executable, script, *options.split(), "--log", log], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    kills = [kill for line in log.read_text().splitlines() for kill in json.loads(line)["kills"]]
    assert len(kills) >= 12
    assert any(isinstance(when, str) for _, when in kills), "none landed during packing"
