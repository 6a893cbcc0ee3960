import json
from dataclasses import asdict

import numpy as np
import pytest

from whl_dask.errors import ParameterError
from whl_dask.learn.settings import Settings


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("level", "chain"),
        ("model", "forest"),
        ("modes", 0),
        ("modes", True),
        ("folds", 1),
        ("folds", 2.5),
        ("seed", -1),
        ("seed", 2**32),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ParameterError, match=f"^{name} must be"):
        Settings(**{name: value})


def test_numpy_integers_serialise():
    settings = Settings(modes=np.int64(7), folds=np.int32(3), seed=np.uint8(1))
    assert Settings(**json.loads(json.dumps(asdict(settings)))) == settings
