"""``refresh --quick`` trusts sizes and times."""

import os
import subprocess
import sys


def test_only_files_with_another_size_or_time_are_opened(site):
    site.build()
    a = site.folder / "a.pdb"
    stamp = a.stat().st_mtime_ns
    os.utime(site.write("a", 3, b=40), ns=(stamp, stamp))
    next(site.store.glob("parts/spectra/*/*")).unlink()
    unseen = site.refresh(quick=True)
    assert (unseen.published, unseen.damage) == (False, [])

    site.write("c", 2)
    os.utime(site.folder / "b.pdb", (0, 0))
    report = site.refresh(quick=True)
    assert (report.added, report.changed) == (["c"], [])
    report = site.refresh()
    assert (report.changed, len(report.damage)) == (["a"], 1)
    assert not site.refresh(quick=True).published

    (site.store / "stamps.json.gz").write_bytes(b"cut")
    site.write("a", 3, b=60)
    assert site.refresh(quick=True).changed == ["a"]
    site.assert_holds("a", "b", "c")


def test_a_quick_refresh_does_not_bless_a_damaged_chunk(site):
    site.build()
    (site.store / "current/eigenvalue/c/0/0").write_bytes(b"cut")
    site.write("c", 2)
    site.refresh(quick=True)
    site.assert_holds("a", "b", "c")


def test_with_no_change_it_starts_no_cluster_and_loads_no_heavy_library(site):
    site.build()
    script = (
        "import sys; from whl_dask.cli import main; main(sys.argv[1:], standalone_mode=False);"
        "print(*{'distributed', 'xarray', 'pandas', 'scipy', 'numba', 'zarr'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, "refresh", site.store, "--quick"]
    *report, loaded = subprocess.run(command, capture_output=True, text=True).stdout.split("\n")[
        :-1
    ]
    assert (report[-1].startswith("No change to version 1"), loaded) == (True, "")
