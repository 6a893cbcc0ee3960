"""``dask scheduler`` and ``dask worker`` as separate processes, and the recipes in pipelines/."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from click.testing import CliRunner
from distributed import Client

from whl_dask import Parameters, list_results, open_dataframe, open_store, read_structure
from whl_dask.cli import main
from whl_dask.features.whl import spectra
from whl_dask.jobs.pipeline import load_pipeline, run_pipeline

RECIPES = Path(__file__).parents[2] / "pipelines"
SCRIPTS = Path(sysconfig.get_path("scripts"))
DASK_JOB = yaml.safe_load((RECIPES / "kubernetes/daskjob.yaml").read_text())["spec"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]

#: Only a run that hangs waits this long.
PATIENCE = 300

#: Loaded by each worker. It hides every folder named "structures", and with STALLED set, leaves
#: the worker stuck in its second block of atoms.
PRELOAD = """
import os, sys, threading

blocks = set()

def watch(event, arguments):
    if event not in ("open", "os.listdir", "os.scandir"):
        return
    path = str(arguments[0])
    if "structures" in path.split(os.sep):
        raise FileNotFoundError(path)
    if "STALLED" in os.environ and "/parts/spectra/" in path and path.endswith(".partial"):
        blocks.add(path)
        if len(blocks) == 2:
            os.mkdir(os.environ["STALLED"])
            threading.Event().wait()

sys.addaudithook(watch)
"""

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the recipes need a POSIX shell")


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return value


def pod_command(pod, **variables):
    """The command of a Kubernetes pod, with the variables that the operator would set."""
    (container,) = pod["spec"]["containers"]
    words = [re.sub(r"\$\((\w+)\)", lambda m: variables[m[1]], w) for w in container["command"]]
    return [str(SCRIPTS / words[0]), *words[1:]]


class Cluster:
    """A scheduler and workers, started by the commands of the Kubernetes recipe."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.pods = DASK_JOB["cluster"]["spec"]

    def start_scheduler(self):
        file = self.folder / "scheduler.json"
        self._start([*pod_command(self.pods["scheduler"]), "--port=0", f"--scheduler-file={file}"])
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def start_worker(self, name, **environment):
        preload = self.folder / f"preload_{name}.py"
        preload.write_text(PRELOAD)
        variables = {"DASK_SCHEDULER_ADDRESS": self.address, "DASK_WORKER_NAME": name}
        command = pod_command(self.pods["worker"], **variables)
        return self._start([*command, "--no-nanny", f"--preload={preload}"], environment)

    def _start(self, command, environment=None):
        process = subprocess.Popen(
            [*command, *LOOPBACK], cwd=self.folder, env=os.environ | (environment or {})
        )
        self.processes.append(process)
        return process

    def stop(self):
        for process in self.processes:
            process.kill()
            process.wait()


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    try:
        cluster.start_scheduler()
        yield cluster
    finally:
        cluster.stop()


def assert_finished(project):
    """The store has the values of a computation in this process, and the scores."""
    atoms = open_store(project.store).compute(scheduler="synchronous")
    parameters = Parameters(**atoms.attrs["parameters"])
    positions = [read_structure(file).positions for file in sorted(project.structures.iterdir())]
    expected = [spectra.solve(spectra.prepare(p, parameters), range(len(p))) for p in positions]
    np.testing.assert_allclose(atoms.eigenvalue, np.concatenate(expected), rtol=1e-6)
    assert len(list_results(project.store)) == 1


@pytest.mark.slow
def test_workers_join_and_leave_and_never_see_the_inputs(cluster, project, tmp_path):
    def stop_the_second(stage, done, total):
        if stage.startswith("Fitting") and not done:
            second.terminate()
            second.wait(PATIENCE)

    pipeline, stalled = load_pipeline(project.file), tmp_path / "stalled"
    with ThreadPoolExecutor(1) as pool, Client(cluster.address) as client:
        # It starts with no worker at all.
        run = pool.submit(run_pipeline, pipeline, client=client, progress=stop_the_second)
        first = cluster.start_worker("first", STALLED=str(stalled))
        wait_for(lambda: stalled.exists() or run.done())
        (kept,) = project.store.glob("parts/spectra/*/*.zip")
        written = kept.stat().st_mtime_ns

        second = cluster.start_worker("second")
        client.wait_for_workers(2, timeout=PATIENCE)
        first.kill()
        wait_for(lambda: second.poll() is not None or run.done())
        assert list_results(project.store) == []
        cluster.start_worker("third")
        report = run.result(PATIENCE)

        assert (report.ok, report.update.computed) == (True, 3)
        assert kept.stat().st_mtime_ns == written
        assert_finished(project)
        assert client.compute(open_dataframe(project.store).b_factor.count()).result() == 9
        with pytest.raises(FileNotFoundError):
            client.submit(Path.read_text, project.structures / "a.pdb").result()

    # The job's own pod, which finds the work done.
    command = pod_command(DASK_JOB["job"], DASK_SCHEDULER_ADDRESS=cluster.address)
    command[command.index("/data/pipeline.toml")] = str(project.file)
    again = CliRunner().invoke(main, command[1:], catch_exceptions=False)
    assert (again.exit_code, again.stdout[:30]) == (0, "0 computed, 3 reused, 0 failed")


@pytest.mark.slow
def test_the_slurm_recipe_with_a_stand_in_for_slurm(project, tmp_path):
    """`sbatch` runs the job script here, and `scancel` notes the job that it is to end."""
    for name, script in {
        "sbatch": 'cp "$1" job.sh; bash job.sh >job.log 2>&1 & echo $! | tee submitted',
        "scancel": 'echo "$1" >cancelled',
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    loopback = next(name for name in psutil.net_if_addrs() if name in ("lo", "lo0"))
    options = f"--queue short --jobs 1 --cores 1 --memory 2GiB --interface {loopback}"
    try:
        run = subprocess.run(
            [sys.executable, RECIPES / "slurm/run.py", project.file, *options.split()],
            cwd=tmp_path,
            env=os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.defpath}"},
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
    finally:
        with suppress(FileNotFoundError, psutil.NoSuchProcess):
            job = psutil.Process(int((tmp_path / "submitted").read_text()))
            for process in [*job.children(recursive=True), job]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
    assert run.returncode == 0, run.stderr
    assert_finished(project)
    assert (tmp_path / "cancelled").read_text() == (tmp_path / "submitted").read_text()
    lines = (tmp_path / "job.sh").read_text().splitlines()
    assert {"#SBATCH -p short", "#SBATCH --cpus-per-task=1", "#SBATCH --mem=2G"} <= set(lines)


def test_cron_speaks_only_of_failure_and_systemd_runs_the_same(project, tmp_path):
    line = (RECIPES / "schedule/crontab").read_text().splitlines()[-1].split(maxsplit=5)[5]
    program = tmp_path / "whl/.venv/bin/whl-dask"
    program.parent.mkdir(parents=True)

    def mail(exit_code):
        program.write_text(f'#!/bin/sh\necho "$@"; echo progress >&2; exit {exit_code}\n')
        program.chmod(0o755)
        environment = {"HOME": str(tmp_path), "PATH": os.defpath}
        return subprocess.check_output(line, shell=True, env=environment, stderr=subprocess.STDOUT)

    assert mail(0) == b""
    assert b"failed" in mail(1)
    assert (tmp_path / "whl/run.log").read_text() == f"run {project.file}\nprogress\n" * 2
    service = (RECIPES / "schedule/whl-dask.service").read_text().replace("%h", "$HOME")
    assert shlex.split(re.search("ExecStart=(.*)", service)[1]) == shlex.split(line)[:3]


def test_systemd_lets_the_service_outlive_a_worker_that_is_killed_for_memory(tmp_path):
    unit = tmp_path / "whl-dask.service"
    text = (RECIPES / "schedule" / unit.name).read_text()
    assert "\nOOMPolicy=continue\n" in text.partition("[Service]")[2]
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    unit.write_text(re.sub("ExecStart=.*", "ExecStart=/bin/true", text))
    run = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (run.returncode, unit.name in run.stderr) == (0, False)
