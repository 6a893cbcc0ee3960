"""The guide's examples run as they are."""

import re
import runpy
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


def test_the_snippets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    snippets = re.findall(r"```python\n(.*?)```", (DOCS / "hodge.md").read_text("utf-8"), re.S)
    exec("\n".join(snippets), {})
    assert (tmp_path / "annulus.vtu").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["harmonic_field", "five_parts", "protein", "escape_time"])
def test_the_pictures(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    runpy.run_path(DOCS / f"examples/{name}.py")
    assert (tmp_path / f"{name}.png").stat().st_size > 20_000
