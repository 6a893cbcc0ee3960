"""The commands that the soak test disturbs, and the stores that they start from."""

import gzip
import re
import shutil
import tarfile
from dataclasses import dataclass, field
from pathlib import Path

import fsspec
import xarray as xr

import whl_dask
from whl_dask.store import open_proteins
from whl_dask.store.format import catalog, parts
from whl_dask.store.format.location import Location
from whl_dask.store.query.roster import read_contents

ROOT = Path(__file__).parents[1]
SPECTRA = ["--modes", "3", "--solver", "reference", "--spacing", "3"]
SETS = ["--features", "whl,extras,fields,soak_sets:reaches"]
NAMES = ("build", "refresh", "gc", "migration", "cv", "train")

#: Files whose presence depends on when a run was killed, and that no value depends on.
_INCIDENTAL = re.compile(r"lock$|current$|leases/|copies/|stamps")


@dataclass
class Case:
    """A command with STORE and MODEL in it, and what it leaves when nothing disturbs it."""

    start: Path | None
    words: list
    tables: dict = field(default_factory=dict)
    end: dict = field(default_factory=dict)
    seconds: float = 0.0
    packing_steps: int = 0

    def reset(self, store):
        """Put the starting store in a place that has never been used."""
        if self.start and "://" in store:
            files = (path for path in self.start.rglob("*") if path.is_file())
            contents = {f"{store}/{p.relative_to(self.start)}": p.read_bytes() for p in files}
            fsspec.filesystem("s3").pipe(contents)
        elif self.start:
            shutil.copytree(self.start, store, symlinks=True)


def prepare(name, folder, run):
    """A case, in a new folder. `run` runs whl-dask with some words."""
    inputs, start = folder / "structures", folder / "start"
    inputs.mkdir(parents=True)

    def add(*entries):
        for entry in entries:
            shutil.copy(next((ROOT / "whl_dask/demo_data").glob(f"{entry}.*")), inputs)

    if name == "migration":
        _unpack_format_1(folder)
        return Case(folder / "store", ["refresh", "STORE", "--features", "geometry"])
    add("3JQH", "5PTI")
    if name == "build":
        add("1A7G")
        return Case(None, ["build", inputs, "--store", "STORE", *SETS, *SPECTRA])
    if name in ("cv", "train"):
        add("1A7G", "4CUP")
        run("build", inputs, "--store", start, "--features", "extras,fields,residue_graph")
        words = {
            "cv": "--features extras+fields --model hist --folds 4",
            "train": "--out MODEL --model network --folds 2 --epochs 2",
        }
        return Case(start, [name, "STORE", *words[name].split()])
    run("build", inputs, "--store", start, *SETS, *SPECTRA)
    add("1A7G")
    if name == "refresh":
        return Case(start, ["refresh", "STORE", "--features", "geometry"])
    run("refresh", start)
    next(inputs.glob("3JQH.*")).unlink()
    run("refresh", start, "--prune")
    return Case(start, ["gc", "STORE"])


def _unpack_format_1(folder):
    """The first release wrote this project under /data."""
    with tarfile.open(ROOT / "tests/jobs/format-1-project.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    moved = b'"/data/', f'"{folder}/'.encode()
    for path in [folder / "store/inputs.json", *folder.glob("store/versions/*.json.gz")]:
        decode, encode = (
            (gzip.decompress, gzip.compress) if path.suffix == ".gz" else (bytes, bytes)
        )
        path.write_bytes(encode(decode(path.read_bytes()).replace(*moved)))


def numbers_of(store):
    return catalog.version_numbers(Location.of(store))


def table_of(store, version=None):
    return whl_dask.open_store(store, version).load(scheduler="synchronous")


def require_parts(store, number):
    """What `verify` asks of the parts, which a writer may be packing meanwhile."""
    location = Location.of(store)
    for protein in read_contents(location, catalog.read_version(location, number))[1]:
        for part in protein.parts:
            assert not (fault := parts.part_fault(location, part, protein.atoms)), fault


def require_packed(store):
    """Even before a `gc`, no folder of blocks is left, be it empty."""
    left = [name for name in Location.of(store).files() if re.match("parts(/[^/]+){4}", name)]
    left += Path(store).glob("parts/*/*/*/")
    assert not left, left


def state_of(store, model):
    """All that a finished run must have in common with an undisturbed one."""
    numbers = numbers_of(store)
    require_packed(store)
    # What killed runs left must all go, and nothing else.
    whl_dask.gc(store, keep=len(numbers))
    names = (name for name in Location.of(store).files() if not _INCIDENTAL.match(name))
    return {
        "versions": numbers,
        "files": sorted(re.sub(r"([0-9]{6})-[0-9a-f]{8}", r"\1", name) for name in names),
        "proteins": open_proteins(store).to_dataframe().to_csv(),
        "results": [
            (repr(result.scores), result.predictions().predicted.values.tolist())
            for result in whl_dask.list_results(store)
        ],
        "model": model.read_bytes() if model.exists() else None,
    }


def require_whole(store, case):
    """Every published version passes `verify`, and has the values of an undisturbed run."""
    for number in numbers_of(store):
        damage = whl_dask.verify(store, version=number).damage
        assert not damage, damage
        assert table_of(store, number).equals(case.tables[number]), f"version {number} differs"
    if (link := Path(store, "current")).is_symlink():
        plain = xr.open_zarr(link.resolve(), chunks=None)
        expected = case.tables[plain.attrs["version"]]
        assert plain.position.values.tolist() == expected.position.values.tolist()
