import os
import re
import shlex
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from whl_dask import open_store
from whl_dask.cli import main

PROGRAM = Path(sysconfig.get_path("scripts")) / "whl-dask"


@pytest.mark.slow
def test_the_demo_runs_twice_and_its_advice_works(tmp_path):
    def run(*command):
        # As after the README's command: the environment is not activated.
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, env=environment
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    environment = os.environ | {"PATH": os.defpath}
    first = run(PROGRAM, "demo", "my demo")
    assert "5 computed, 0 reused, 0 failed" in first
    assert "Within-protein PCC" in first
    assert "no meaningful score" in first
    atoms = open_store(tmp_path / "my demo/store").compute(scheduler="synchronous")
    assert np.isfinite(atoms.b_factor).all()
    assert (atoms.eigenvalue > 0).all()
    assert (atoms.escape_time > atoms.escape_time_alone).all()
    assert re.search(r"5PTI +0\.\d\d +0\.\d\d\n", first)

    advice = first.partition("What to type next:\n")[2].splitlines()
    assert "my demo" in run(*shlex.split(advice[0]))
    assert "features fields" in run(*shlex.split(advice[2]))
    assert "The context is crystal" in run(*shlex.split(advice[4]))

    second = run(PROGRAM, "demo", "my demo")
    assert "0 computed, 5 reused, 0 failed" in second
    assert second.partition("Pooled PCC")[2] == first.partition("Pooled PCC")[2]


def test_the_demo_refuses_a_users_folder(tmp_path):
    (tmp_path / "store").mkdir()
    result = CliRunner().invoke(main, ["demo", str(tmp_path)])
    assert result.exit_code == 1
    assert "new or empty" in result.stderr
    assert list(tmp_path.rglob("*")) == [tmp_path / "store"]
