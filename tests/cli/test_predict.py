"""`predict` with the shipped model. What it writes is read back by gemmi and pandas."""

import gzip
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import gemmi
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import whl_dask
from whl_dask import demo_data
from whl_dask.cli import main
from whl_dask.report.stretches import flexible_stretches

DEMO = Path(demo_data.__file__).parent


def run(*arguments):
    return CliRunner().invoke(main, ["predict", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def small(tmp_path):
    """The first residues of a real entry, so that any spectra take little time."""
    lines = gzip.decompress((DEMO / "1HVR.pdb.gz").read_bytes()).decode().splitlines(True)
    atoms = [x for x in lines if x.startswith("ATOM") and int(x[22:26]) <= 7]
    ion = "HETATM 9999 CA    CA A   1      -9.000  30.000  30.000  1.00 20.00          CA  \n"
    (tmp_path / "=1+1.pdb").write_text("".join(atoms) + ion)
    return tmp_path / "=1+1.pdb"


def test_a_table_and_a_picture(small, tmp_path):
    report = json.loads(run(small, "--out", tmp_path / "flex.CSV", "--plot", "--json").stdout)
    table = pd.read_csv(tmp_path / "flex.CSV")
    assert table.chain.tolist() == ["A"] * 7 + ["B"] * 7
    assert table.protein_id[0] == "'=1+1"
    assert (table.flexibility.mean(), table.flexibility.std(ddof=0)) == pytest.approx(
        (0, 1), abs=1e-3
    )
    assert report["pcc"] == pytest.approx(table.flexibility.corr(table.b_factor), abs=1e-3)
    assert (tmp_path / "flex.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["flex.pdb", "flex.cif"])
def test_every_atom_of_a_residue_gets_its_value(small, tmp_path, name):
    result = whl_dask.predict(small, tmp_path / name)
    labels = zip(result.chain.values, result.residue_number.values, strict=True)
    values = dict(zip(labels, result.flexibility.values, strict=True))

    def atoms(path):
        sites = gemmi.read_structure(str(path))[0].all()
        return {
            (str(site), site.atom.element.name, *site.atom.pos.tolist()): site.atom.b_iso
            - (0 if site.residue.name == "CA" else values[site.chain.name, site.residue.seqid.num])
            for site in sites
        }

    written = atoms(tmp_path / name)
    assert written.keys() == atoms(small).keys()
    np.testing.assert_allclose(list(written.values()), 0, atol=0.0051)
    again = whl_dask.read_structure(tmp_path / name)
    assert np.isnan(again.b_factors).all()
    assert "prediction" in again.b_factor_note


def test_notes_are_printed_once(small, tmp_path):
    result = run(small, "--out", tmp_path / "flex.csv", "--b-column", "plddt", "--json")
    notes = json.loads(result.stdout)["notes"]
    assert "pLDDT" in notes[0]
    assert result.stderr == "".join(f"Note: {note}\n" for note in dict.fromkeys(notes))
    assert pd.read_csv(tmp_path / "flex.csv").b_factor.isna().all()


def test_b_factors_play_no_part(small):
    expected = whl_dask.predict(small)
    small.write_text("".join(f"{x[:60]}  0.00{x[66:]}" for x in small.read_text().splitlines(True)))
    blind = whl_dask.predict(small)
    np.testing.assert_array_equal(blind.predicted_b_factor, expected.predicted_b_factor)
    assert np.isnan(blind.b_factor).all()


def test_residues_listed_after_the_others_get_the_same_values(small):
    expected = whl_dask.predict(small)
    lines = small.read_text().splitlines(True)
    # From the start, the middle and the end of a chain, as some programs move HETATM records.
    moved = ("A   1", "A   4", "A   5", "B   3", "B   7")
    small.write_text("".join(sorted(lines, key=lambda line: line[21:26] in moved)))
    result = whl_dask.predict(small)
    assert result.residue_number.values[-5:].tolist() == [1, 4, 5, 3, 7]
    result = result.sortby(["chain", "residue_number"])
    np.testing.assert_allclose(result.flexibility, expected.flexibility, atol=1e-5)


def test_chains_that_share_an_id_get_the_same_values(small, tmp_path):
    lines = small.read_text().splitlines(True)[:-1]
    small.write_text("".join(lines))
    expected = whl_dask.predict(small)
    small.write_text("".join(f"{x[:21]}P{x[22:72]}PRO{x[21]}{x[76:]}" for x in lines))
    result = whl_dask.predict(small, tmp_path / "flex.pdb")
    np.testing.assert_allclose(result.flexibility, expected.flexibility, atol=1e-5)
    assert (
        whl_dask.read_structure(tmp_path / "flex.pdb").chain.tolist() == ["PROA"] * 7 + ["PROB"] * 7
    )


@pytest.mark.parametrize("residues", [1, 2, 14])
def test_traces_of_any_length(small, residues):
    lines = [x for x in small.read_text().splitlines(True) if x[12:16] == " CA "]
    small.write_text("".join(lines[:residues]))
    result = whl_dask.predict(small, plot=small.with_suffix(".svg"))
    assert np.isfinite(result.flexibility + result.predicted_b_factor).sum() == residues


@pytest.mark.parametrize("link", [None, os.link, os.symlink])
def test_the_input_is_never_overwritten(small, tmp_path, link):
    before, out = small.read_bytes(), tmp_path / "link.pdb" if link else small
    if link:
        link(small, out)
    result = run(small, "--out", out)
    assert (result.exit_code, small.read_bytes()) == (1, before)
    assert "is an input" in result.stderr
    with pytest.raises(whl_dask.WhlError, match="is an input"):
        whl_dask.predict(whl_dask.read_structure(small), out)


def test_mistakes_are_one_line(small, tmp_path):
    entry = gemmi.read_structure(str(small))
    entry[0][0].name = "LONG"
    entry.make_mmcif_document().write_file(str(tmp_path / "long.cif"))
    shutil.copy(small, tmp_path / "model.json")
    out = tmp_path / "out.pdb"
    for arguments, cause in (
        ([small, "--out", tmp_path / "flex.txt"], "must end in .csv, .pdb, .cif or .html"),
        ([small, "--out", out, "--model", tmp_path / "model.json"], "not a whl-dask model"),
        ([tmp_path / "long.cif", "--out", out], "write a .cif file"),
    ):
        result = run(*arguments)
        assert result.exit_code == 1
        assert cause in result.stderr.splitlines()[-1]
    assert not out.exists()


def test_no_flag_is_needed_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = run(DEMO / "1HVR.pdb.gz").stdout
    assert (
        "The context is crystal, because the file gives a crystal, in space group P 61." in printed
    )
    # The elbow of each flap has the highest B-factors of the entry.
    for chain in "AB":
        first, last = re.search(rf"Chain {chain}: (\d+)–(\d+) \(\+", printed).groups()
        assert int(first) <= 41 <= int(last)
    assert not list(tmp_path.iterdir())


def test_stretches_bridge_a_dip_but_not_a_gap():
    values = np.zeros(40)
    values[[3, 5, 19, 20, 30, 31]] = 3, 3, 2, 1, 4, 4
    labels = {"chain": ["A"] * 40, "insertion_code": [""] * 40, "flexibility": values}
    labels["residue_number"] = [*range(20), *range(50, 70)]
    found = flexible_stretches(xr.Dataset({k: ("atom", v) for k, v in labels.items()}))
    assert list(map(str, found)) == ["60–61 (+4.0)", "3–5 (+2.0)", "19 (+2.0)"]


@pytest.mark.parametrize("scale", [1, 0.01])
def test_low_confidence_is_named(small, scale):
    def score(line):
        return scale * (45 if line[21:26] in ("A   1", "A   2", "B   7") else 91)

    lines = small.read_text().splitlines(True)[:-1]
    title = "TITLE     ALPHAFOLD MONOMER V2.0 PREDICTION FOR A PROTEASE\n"
    small.write_text(title + "".join(f"{x[:60]}{score(x):6.2f}{x[66:]}" for x in lines))
    stderr = run(small).stderr
    assert "pLDDT is below 70 at 3 of 14 residues (A 1–2, B 7)" in stderr
    assert "has not been tested on predicted structures" in stderr


@pytest.mark.parametrize(
    ("method", "models", "words"),
    [
        ("SOLUTION NMR", 2, "NMR structures or ensembles"),
        ("ELECTRON MICROSCOPY", 1, "electron microscopy"),
        ("X-RAY DIFFRACTION", 1, None),
    ],
)
def test_other_methods_work_with_a_note(small, method, models, words):
    atoms = "".join(f"MODEL     {k + 1:4d}\n{small.read_text()}ENDMDL\n" for k in range(models))
    small.write_text(f"EXPDTA    {method}\n{atoms}")
    result = whl_dask.predict(small)
    assert np.isfinite(result.flexibility).sum() == 14
    assert re.findall(r"has not been tested on (.*)\.", result.notes) == [words] * bool(words)


def test_a_prediction_loads_no_framework_and_no_cluster(small):
    heavy = "{'torch', 'sklearn', 'distributed', 'zarr'} & sys.modules.keys()"
    code = f"import sys, whl_dask; whl_dask.predict(sys.argv[1]); print({heavy})"
    done = subprocess.run([sys.executable, "-c", code, small], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr
