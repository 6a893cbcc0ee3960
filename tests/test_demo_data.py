from pathlib import Path

import pytest

from whl_dask import read_structure
from whl_dask.demo_data import default_folder, unpack
from whl_dask.errors import ParameterError


def test_every_entry_has_real_b_factors_and_is_credited(tmp_path):
    files = list(unpack(tmp_path).iterdir())
    assert len(files) == 5
    for file in files:
        assert read_structure(file).b_factors.std() > 1
        assert f"| {file.name[:4]} |" in (tmp_path / "CREDITS.md").read_text(encoding="utf-8")


def test_unpacking_again_restores_what_is_missing_and_keeps_edits(tmp_path):
    edited, deleted, *_ = unpack(tmp_path).iterdir()
    original = deleted.read_bytes()
    edited.write_text("mine")
    deleted.unlink()
    unpack(tmp_path)
    assert edited.read_text() == "mine"
    assert deleted.read_bytes() == original


def test_a_users_folder_or_file_is_refused_untouched(tmp_path):
    notes = tmp_path / "notes.txt"
    notes.write_text("mine")
    for target in (tmp_path, notes):
        with pytest.raises(ParameterError, match="new or empty"):
            unpack(target)
    assert list(tmp_path.iterdir()) == [notes]
    assert notes.read_text() == "mine"


def test_the_default_folder_steps_past_a_users_and_then_stays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert default_folder() == Path("whl-demo")
    Path("whl-demo/results").mkdir(parents=True)
    assert default_folder() == Path("whl-demo-2")
    unpack(default_folder())
    assert default_folder() == Path("whl-demo-2")
