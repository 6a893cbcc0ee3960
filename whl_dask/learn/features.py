"""Feature sets: which variables of a dataset make up the regressor's table."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from whl_dask.errors import ParameterError

#: Each set's variables, in the order of the table's columns. The order is part of the result,
#: since the paper's regressor draws columns at random.
FEATURE_SETS = {"whl": ("betti0", "eigenvalue")}

#: Stands for NaN, which the paper's regressor rejects. It lies below the range of every feature,
#: so that one split of a tree sets the missing values apart.
MISSING = -9999.0


def select_features(dataset: xr.Dataset, name: str, modes: int | None = None) -> xr.Dataset:
    """Narrow a dataset to one feature set, without reading any values.

    Parameters
    ----------
    dataset
        A table of atoms, lazy or loaded.
    name
        A key of `FEATURE_SETS`.
    modes
        Keep this many of the lowest eigenvalues. None keeps all.

    Raises
    ------
    ParameterError
        If the dataset cannot give this set, or holds fewer modes.
    """
    available = [
        key for key, variables in FEATURE_SETS.items() if all(v in dataset for v in variables)
    ]
    if name not in available:
        raise ParameterError(
            f"this store cannot give the feature set {name!r}; "
            f"it can give: {', '.join(available) or 'none'}"
        )
    stored = dataset.sizes["mode"]
    if modes is not None and modes > stored:
        raise ParameterError(
            f"{modes} modes were asked for, but the store holds {stored}; "
            "ask for fewer, or build a new store with more"
        )
    lowest = dataset.isel(mode=slice(modes))
    return xr.Dataset({variable: lowest[variable].variable for variable in FEATURE_SETS[name]})


def feature_table(features: xr.Dataset, rows: NDArray[np.intp]) -> NDArray[np.float64]:
    """Lay the variables that `select_features` chose side by side, with `MISSING` for NaN.

    Returns
    -------
    ndarray, shape (len(rows), columns)
    """
    table = np.column_stack(
        [variable.transpose("atom", ...).to_numpy()[rows] for variable in features.values()]
    ).astype(np.float64, copy=False)
    table[np.isnan(table)] = MISSING
    return table
