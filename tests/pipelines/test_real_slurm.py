"""The SLURM recipe on a real SLURM of one node, which the test starts in a folder of its own.

It needs root, and Debian's packages slurmctld, slurmd, slurm-client and munge.
"""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from real_cluster import wait_until

from whl_dask import list_results, open_store, verify

RECIPE = Path(__file__).parents[2] / "pipelines/slurm/run.py"
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
KillWait=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=short Nodes=ALL Default=YES State=UP
PartitionName=closed Nodes=ALL State=DOWN
"""

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "munged"))) or os.geteuid(),
        reason="it needs SLURM, and root",
    ),
]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """The file in which SLURM lists the jobs that have ended."""
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().partition(".")[0]
    settings = CONFIGURATION.format(folder=folder, host=host, ports=[free_port(), free_port()])
    (folder / "slurm.conf").write_text(settings)
    (folder / "key").touch(0o600)
    (folder / "key").write_bytes(os.urandom(128))
    files = {"socket": "munge.socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munged = [
        "munged",
        "--foreground",
        "--force",
        *(f"--{k}={folder / v}" for k, v in files.items()),
    ]
    with ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setenv(
            "SLURM_CONF", str(folder / "slurm.conf")
        )
        for command in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
            stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)
            wait_until((folder / "munge.socket").exists)
        wait_until(lambda: output("sinfo", "--noheader", "--format=%t") == "idle")
        yield folder / "jobs.txt"
        output("scancel", "--user=root")


def run(project, *options):
    words = [RECIPE, project.file, "--cores=1", "--memory=2GiB", "--interface=lo", *options]
    options = {"cwd": project.file.parent, "capture_output": True, "text": True, "timeout": 300}
    finished = subprocess.run([sys.executable, *words], **options)
    wait_until(lambda: not output("squeue", "--noheader"))
    return finished


@pytest.mark.parametrize("options", [[], ["--adaptive"]])
def test_the_recipe_runs_a_pipeline_and_cancels_its_jobs(slurm, project, options):
    before = slurm.read_text()
    finished = run(project, "--queue=short", "--jobs=2", *options)
    assert finished.returncode == 0, finished.stderr
    assert "Traceback" not in finished.stderr
    assert (open_store(project.store).sizes["atom"], len(list_results(project.store))) == (9, 1)
    assert verify(project.store).ok
    assert "Name=whl-dask" in slurm.read_text().removeprefix(before)


def test_it_can_give_up_on_jobs_that_stay_in_the_queue(slurm, project):
    finished = run(project, "--queue=closed", "--jobs=1", "--worker-timeout=7")
    waiting, error = finished.stderr.splitlines()
    assert waiting.startswith("Waiting for a worker to join the Dask scheduler at tcp://127.0.0.1")
    assert (finished.returncode, error[:29]) == (1, "Error: gave up after waiting ")
