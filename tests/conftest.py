import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real structures and reference spectra that WHL_DATA names."""
    folder = os.environ.get("WHL_DATA")
    if not folder:
        pytest.skip("WHL_DATA is not set: this test needs the benchmark data")
    return Path(folder)
