"""The compiled kernels on disk, used by real processes with a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import whl_dask

KERNEL = "from whl_dask.solver.kernels.simd import kernel\n{}\n@kernel\ndef {}(x):\n    return {}\n"
INNER = KERNEL.format("", "inner", "x * 2")
OUTER = KERNEL.format("from whl_dask.solver.inner import inner", "outer", "inner(x) + 1")
CALL = """
import sys, numpy
from whl_dask.solver.outer import outer
print(*(outer(eval(x)) for x in sys.argv[1:]), len(outer.stats.cache_hits))
"""


class Copy:
    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        package = Path(whl_dask.__file__).parent
        shutil.copytree(package, folder / "whl_dask", ignore=shutil.ignore_patterns("__pycache__"))
        self.inner = folder / "whl_dask/solver/inner.py"
        self.inner.write_text(INNER)
        self.inner.with_name("outer.py").write_text(OUTER)

    def start(self, *values, script=CALL, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(self.cache), **variables}
        command = [sys.executable, "-W", "error", "-c", script, *values]
        return subprocess.Popen(command, cwd=self.folder, env=environment, stdout=subprocess.PIPE)

    def call(self, *values, **options):
        """The results, and then how many came from the cache."""
        return self.start(*values, **options).communicate()[0].decode().strip()


@pytest.fixture
def copy(tmp_path):
    return Copy(tmp_path)


def test_a_change_in_an_inlined_kernel_is_noticed(copy):
    assert (copy.call("3"), copy.call("3")) == ("7 0", "7 1")
    copy.inner.write_text(INNER.replace("* 2", "* 10"))
    assert copy.call("3") == "31 0"
    assert not list(copy.folder.glob("whl_dask/**/*.nb[ic]"))


def test_each_processor_has_files_of_its_own(copy):
    assert (copy.call("3"), copy.call("3", NUMBA_CPU_NAME="generic")) == ("7 0", "7 0")
    assert (len(list(copy.cache.rglob("outer*.nbi"))), copy.call("3")) == (2, "7 1")


def test_damage_of_any_kind_costs_one_compilation(copy):
    def flipped(data):
        return data[:-200] + bytes(~byte & 255 for byte in data[-200:-190]) + data[-190:]

    harms = [(".nbi", lambda data: b""), (".nbi", lambda data: data[:-9]), (".nbc", flipped)]
    harms += [(".nbc", lambda data: b""), (".nbc", lambda data: data[:999])]
    values = ("3", "0.5", "1j", "True", "numpy.float32(1)")
    expected = copy.call(*values).removesuffix(" 0")
    for index, (suffix, harm) in zip(sorted(copy.cache.rglob("outer*.nbi")), harms, strict=True):
        path = index if suffix == ".nbi" else index.with_suffix(".1.nbc")
        path.write_bytes(harm(path.read_bytes()))
    assert expected.startswith("7 2.0 (1+2j) 3")
    assert (copy.call(*values), copy.call(*values)) == (f"{expected} 0", f"{expected} 5")


def test_processes_that_compile_at_once_never_get_each_others_code(copy):
    racing = [copy.start(*values) for values in (("3", "0.5"), ("0.5", "3"))]
    assert [run.communicate()[0].split()[:2] for run in racing] == [[b"7", b"2.0"], [b"2.0", b"7"]]
    # The outcome of Numba's own race: each index leads to the other signature's data.
    first, second = copy.cache.rglob("outer*.nbc")
    data = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(data)
    assert copy.call("3", "0.5") == "7 2.0 0"


def test_a_process_that_outlived_an_upgrade_saves_nothing(copy):
    upgrade = f"import whl_dask; open({str(copy.inner)!r}, 'w').write({INNER.replace('2', '10')!r})"
    assert copy.call("3", script=upgrade + CALL) == "31 0"
    copy.inner.write_text(INNER)
    assert copy.call("3") == "7 0"
