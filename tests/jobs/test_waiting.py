"""Silent ports, clusters with no workers, long tasks, and clusters that grow."""

import os
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster
from real_cluster import wait_until

from whl_dask import WhlError, connect, feature_set
from whl_dask.cli import progress
from whl_dask.jobs import watch
from whl_dask.jobs.cluster import map_unordered


@pytest.fixture
def cluster(empty):
    return empty


@pytest.fixture
def silent():
    """The system accepts connections for it, and nothing ever answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server, f"tcp://127.0.0.1:{server.getsockname()[1]}"


def test_a_silent_port_meets_dasks_own_timeout(silent):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
        pytest.raises(WhlError, match="nothing there answered within 1 s"),
        connect(scheduler=silent[1]),
    ):
        pass


@pytest.mark.slow
def test_a_silent_port_fails_by_default(site, silent):
    result = site.cli("build", site.folder, "--scheduler", silent[1])
    line = (
        f"Error: cannot reach a Dask scheduler at {silent[1]}: nothing there answered within 20 s"
    )
    assert (result.exit_code, result.stderr) == (1, f"{line}\n")


def test_a_port_of_another_kind(silent, cluster):
    def greet():
        with silent[0].accept()[0] as connection:
            connection.sendall(b"SSH-2.0-Example\r\n")
            connection.recv(1)

    threading.Thread(target=greet, daemon=True).start()
    cluster.add_worker()
    cluster.wait_for_workers(1)
    for address in (silent[1], *cluster.client.nthreads()):
        with pytest.raises(WhlError, match="another kind of server"), connect(scheduler=address):
            pass


def test_a_command_says_that_it_waits_for_a_worker_and_goes_on_with_one(site, cluster):
    words = "--store", site.store, "--features", "extras", "--scheduler", cluster.address
    pid = cluster.begin("build", site.folder, *words)
    wait_until(lambda: cluster.printed().endswith("\n"))
    line = f"Waiting for a worker to join the Dask scheduler at {cluster.address} ("
    assert cluster.printed().startswith(line)
    cluster.add_worker()
    assert "Published version 1" in cluster.output_of(pid)


def test_a_command_can_give_up(site):
    result = site.cli("build", site.folder, "--worker-timeout", "0.5", on_cluster=True)
    assert (result.exit_code, result.stderr.count("\n")) == (1, 1)
    assert result.stderr.startswith("Error: gave up after waiting")
    assert not dask.config.get("whl-dask.worker-timeout", None)


def test_giving_up_also_ends_a_wait_for_a_lost_worker_or_a_frozen_scheduler(cluster, monkeypatch):
    def run(task):
        with dask.config.set({"whl-dask.worker-timeout": "1s"}):
            list(map_unordered(cluster.client, "last", task, [0]))

    cluster.add_worker()
    cluster.wait_for_workers(1)
    with pytest.raises(WhlError, match="for a worker to join"):
        run(lambda _: os.killpg(0, signal.SIGKILL))

    monkeypatch.setattr(watch, "_NO_ANSWER", 1.0)
    os.kill(int((cluster.folder / "scheduler").read_text()), signal.SIGSTOP)
    try:
        with pytest.raises(WhlError, match="for an answer from the Dask scheduler"):
            run(abs)
    finally:
        os.kill(int((cluster.folder / "scheduler").read_text()), signal.SIGCONT)


def meeting(folder, parties, **options):
    """A set whose tasks all wait until so many processes have begun one."""

    @feature_set(revision=1, variables={"x": ""}, **options)
    def meet(structure, *residues):
        Path(folder, str(os.getpid())).touch()
        for _ in range(2400):
            if len(os.listdir(folder)) >= parties:
                return {"x": structure.positions[:, 0]}
            time.sleep(0.05)
        raise TimeoutError("no other worker got a task")

    folder.mkdir()
    return meet


@pytest.mark.parametrize("prepare", [None, lambda structure: structure])
def test_workers_that_join_during_a_long_task_get_work(site, cluster, tmp_path, prepare):
    """They are more than the tasks that one worker is given at a time."""
    for number in range(6):
        site.write(f"more{number}", 3, shift=1 + number)
    parties = 3 if prepare else 5
    features = meeting(tmp_path / "met", parties, prepare=prepare)
    cluster.add_worker()
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(site.build, features=features, parameters=None)
        wait_until(lambda: os.listdir(tmp_path / "met") or run.done())
        for _ in range(parties - 1):
            cluster.add_worker()
        assert (run.result().failures, run.result().proteins) == ([], 8)


@pytest.mark.parametrize("kind", ["long", pytest.param("short", marks=pytest.mark.slow)])
def test_dasks_adaptive_mode_scales_up_from_nothing(site, tmp_path, kind):
    """Four short tasks, which would keep a worker busy, are too few for Dask to add another."""

    @feature_set(revision=1, variables={"x": ""}, prepare=lambda structure: structure)
    def brief(structure, residues):
        time.sleep(0.3)
        return {"x": [os.getpid()] * len(residues)}

    for number in range(4 if kind == "long" else 150):
        site.write(f"more{number}", 3, shift=1 + number)
    features = meeting(tmp_path / "met", 2) if kind == "long" else brief
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as growing:
        growing.adapt(minimum=0, maximum=2, wait_count=60)
        with Client(growing, set_as_default=False) as client:
            assert site.build(features=features, parameters=None, client=client).failures == []
    assert len(os.listdir(tmp_path / "met") if kind == "long" else set(site.table().x.values)) == 2


def test_a_log_gets_the_time_left_while_no_task_ends(monkeypatch):
    def next_line():
        seen = len(lines)
        wait_until(lambda: len(lines) > seen + 1)
        return lines[-1]

    lines, now = [], [0.0]
    monkeypatch.setattr(progress, "INTERVAL", 0.01)
    monkeypatch.setattr(progress, "tell", lines.append)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    with progress.progress_bars() as update:
        update("Solving atoms", 100, 9_100)
        now[0] = 45
        assert next_line() == "Solving atoms: 100/9,100 after 45 s, time left unknown"
        now[0] = 120
        update("Solving atoms", 300, 9_100)
        assert next_line() == "Solving atoms: 300/9,100 after 2 min, about 1 h 28 min left"


def test_a_real_command_keeps_its_log_alive(site, cluster):
    words = "--store", site.store, "--features", "extras", "--scheduler", cluster.address
    quick = "from whl_dask.cli import progress; progress.INTERVAL = 0.2"
    cluster.begin("build", site.folder, *words, prelude=quick)
    wait_until(lambda: cluster.printed().count("Reading files: 0/2 after") > 1)
