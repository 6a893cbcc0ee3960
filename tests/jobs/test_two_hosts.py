"""Two real writers, where each has a file lock to itself, as under Lustre's ``localflock``."""

import os
import signal

import psutil
import pytest
from real_cluster import wait_until

from whl_dask import open_store, verify

OWN_LOCK = """
import contextlib, locket, socket
locket.lock_file = lambda *a, **k: contextlib.nullcontext()
socket.gethostname = lambda: {!r}
"""
NO_GUARD = OWN_LOCK + "from whl_dask.store.write import locking; locking._clear = lambda *a: None"

#: Stops the process just before it first puts in place, or removes, a file of some name.
PAUSE = """
import os, re, signal, sys
def pause(event, arguments, met=[]):
    names = " ".join(map(str, arguments[:2]))
    if event in {!r} and re.search({!r}, names) and not met:
        met.append(names)
        os.kill(os.getpid(), signal.SIGSTOP)
sys.addaudithook(pause)
"""
WRITES = ("os.link", "os.rename")
MOMENTS = {
    "after the chunks": r"/versions/[^/]+/mode/c|/versions/[^/]+/xyz/c",
    "before the checksums": r"\.sha256",
    "before the record": r"/log/",
    "before the link": r"/current",
}


def paused(site, *words, events=WRITES, name, host="first"):
    cluster, prelude = site.cluster, OWN_LOCK.format(host) + PAUSE.format(events, name)
    pid = cluster.begin(*words, prelude=prelude)
    wait_until(lambda: psutil.Process(pid).status() == psutil.STATUS_STOPPED)
    return pid


def finish(site, pid):
    os.kill(pid, signal.SIGCONT)
    return site.cluster.output_of(pid)


def run(site, *words, prelude):
    return site.cluster.output_of(site.cluster.begin(*words, prelude=prelude.format("second")))


def assert_whole(site):
    numbers = [int(path.stem) for path in site.store.glob("log/*[0-9].json")]
    for number in numbers:
        assert verify(site.store, version=number).damage == []
        open_store(site.store, number).load(scheduler="synchronous")
    assert (site.store / "current").resolve().name.startswith(f"{max(numbers):06d}")


@pytest.fixture
def refresh(site):
    """The words of a refresh that has one protein to add."""
    site.build(features="extras", parameters=None)
    site.write("c", 4)
    return "refresh", site.store, "--scheduler", site.cluster.address


def test_a_writer_on_another_host_is_refused(site, refresh):
    first = paused(site, *refresh, name=MOMENTS["before the checksums"])
    for words in (refresh, ("gc", site.store)):
        output = run(site, *words, prelude=OWN_LOCK)
        assert f"another process is writing to {site.store} (process {first} on first)" in output
    assert "Published version 2" in finish(site, first)
    assert_whole(site)


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("second", ["gc", "refresh", "two refreshes and gc"])
def test_with_no_guard_at_all_no_published_version_is_harmed(site, refresh, moment, second):
    first = paused(site, *refresh, name=MOMENTS[moment])
    for name in ("d", "e")[: ("refresh" in second) + ("two" in second)]:
        site.write(name, 2)
        assert "Published version" in run(site, *refresh, prelude=NO_GUARD)
    if "gc" in second:
        assert "exit code 0" in run(site, "gc", site.store, prelude=NO_GUARD)
    output = finish(site, first)
    assert (
        "Published version 2" if moment == "before the link" else "Error: another writer"
    ) in output
    assert "Traceback" not in output
    assert_whole(site)
    site.refresh()
    assert "c" in site.ids()


@pytest.mark.parametrize("second", ["gc", "refresh"])
def test_nor_is_one_that_is_published_just_before_the_clean_up(site, refresh, second):
    first = paused(site, *refresh, name=MOMENTS["before the record"])
    prelude = NO_GUARD.format("second") + PAUSE.format(("os.remove",), r"\.ticket")
    cleaner = site.cluster.begin(
        *(refresh if second == "refresh" else ("gc", site.store)), prelude=prelude
    )
    wait_until(lambda: psutil.Process(cleaner).status() == psutil.STATUS_STOPPED)
    finish(site, first)
    assert "Traceback" not in finish(site, cleaner)
    assert open_store(site.store).attrs["version"] == 2
    assert_whole(site)
