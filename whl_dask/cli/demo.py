"""The ``demo`` command."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import click

from whl_dask.cli.build import print_report, tell_problems
from whl_dask.cli.common import one_line, tell
from whl_dask.cli.cv import print_scores
from whl_dask.cli.progress import progress_bars
from whl_dask.learn.settings import Settings

#: One for each entry that is shipped.
_FOLDS = 5


@click.command(short_help="Build and cross-validate a small example store.")
@click.argument("folder", required=False, type=click.Path(path_type=Path))
def demo(folder: Path | None) -> None:
    """Build a store of the spectra and the fields of five structures, and cross-validate it.

    Needs no network. Everything goes into FOLDER, which must be new, empty or from an earlier
    demo. By default that is ./whl-demo, or ./whl-demo-2 and so on if you use the name yourself.
    """
    from dask.system import CPU_COUNT

    from whl_dask.demo_data import default_folder, unpack
    from whl_dask.features.registry import DEFAULT
    from whl_dask.jobs.cluster import connect
    from whl_dask.jobs.cross_validate import cross_validate, plan_folds
    from whl_dask.jobs.ingest.build import build

    folder = folder or default_folder()
    structures, store = unpack(folder), folder / "store"
    tell(f"Building {store} from five X-ray entries, credited in {folder / 'CREDITS.md'}.")
    tell("The first run also compiles the solver, which takes a little while.")
    # More workers would only compile the same kernels side by side.
    with connect(workers=min(CPU_COUNT, _FOLDS)) as client:
        with progress_bars() as progress:
            sets = [*DEFAULT, "fields"]
            report = build([structures], store, features=sets, client=client, progress=progress)
        tell_problems(report)
        print_report(report)
        if report.failed:
            raise SystemExit(1)
        plan = plan_folds(store, Settings(folds=_FOLDS))
        with progress_bars() as progress:
            result = cross_validate(plan, client=client, progress=progress)
    click.echo()
    print_scores(result)
    _print_fields(store)
    click.echo("\nSo few proteins give no meaningful score: this only shows that everything runs.")
    _print_next_steps(store)


def _print_fields(store: Path) -> None:
    import numpy as np

    from whl_dask.store.query.reading import open_store

    names = ["escape_time_alone", "escape_time"]
    atoms = open_store(store)[[*names, "b_factor"]].compute(scheduler="synchronous")
    click.echo("\nWith no training, escape_time ** -0.5 of the set fields follows the B-factors:\n")
    click.echo(f"  {'PCC':10}{'alone':>7}{'in the crystal':>17}")
    for name in dict.fromkeys(atoms["protein_id"].to_numpy()):
        rows = atoms.isel(atom=atoms["protein_id"].to_numpy() == name)
        alone, held = (np.corrcoef(rows[each] ** -0.5, rows["b_factor"])[0, 1] for each in names)
        click.echo(f"  {one_line(name):10}{alone:7.2f}{held:17.2f}")


def _print_next_steps(store: Path) -> None:
    click.echo("\nWhat to type next:")
    program = _program()
    # The command prompt of Windows knows no single quotes.
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    # A name that starts with a dash would be taken for an option.
    name = f"./{store}" if str(store).startswith("-") else str(store)
    for arguments in (
        ["info", name],
        ["cv", name, "--level", "atom", "--model", "hist"],
        ["cv", name, "--features", "fields", "--model", "hist", "--folds", str(_FOLDS)],
        ["export", name, "--out", "demo-spectra.csv", "--modes", "10"],
        ["predict", f"{os.path.dirname(name)}/structures/1HVR.pdb.gz", "--out", "1HVR.html"],
        ["build", "YOUR_STRUCTURES", "--store", "my-store"],
    ):
        click.echo(f"  {one_line(join([program, *arguments]))}")


def _program() -> str:
    """This command as the user can type it, also from an environment that is not activated."""
    started = Path(sys.argv[0])
    if started.stem != "whl-dask" or not started.exists():
        return "whl-dask"
    on_path = shutil.which("whl-dask")
    return "whl-dask" if on_path and started.samefile(on_path) else sys.argv[0]
