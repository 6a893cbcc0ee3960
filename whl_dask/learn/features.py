"""Which variables of a dataset make up the regressor's table."""

import json
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from whl_dask.errors import ParameterError
from whl_dask.features.extras.definition import ANNOTATIONS, EXTRAS, FACTS
from whl_dask.features.geometry.definition import GEOMETRY
from whl_dask.features.geometry.descriptors import geometry
from whl_dask.features.geometry.neighbours import TRACE, along_chains
from whl_dask.features.registry import ATTACHED, CORE
from whl_dask.features.tables.pairing import USER_PREFIX
from whl_dask.features.variables import Columns
from whl_dask.learn.proteins import load, per_protein
from whl_dask.learn.unions import feature_groups
from whl_dask.store.format.location import Location

#: Stands for NaN, which the paper's regressor rejects. It lies below the range of every feature,
#: so that one split of a tree sets the missing values apart.
MISSING = -9999.0


def select_features(dataset: xr.Dataset, name: str, modes: int | None = None) -> xr.Dataset:
    """Narrow a dataset to a union of its feature sets, without reading any values.

    Parameters
    ----------
    dataset
        A table of atoms as `open_atoms` gives it, lazy or loaded.
    name
        As `Settings.features`.
    modes
        Keep this many of the lowest eigenvalues. None keeps all.

    Raises
    ------
    ParameterError
        If the dataset lacks one of the sets, or holds fewer modes.
    """
    groups = _groups(dataset)
    for group in feature_groups(name):
        if group not in groups:
            within = "" if group == name else f" of {name!r}"
            raise ParameterError(
                f"this store cannot give the feature set {group!r}{within}; "
                f"it can give: {', '.join(groups) or 'none'}, and their unions with +"
            )
    chosen = dict.fromkeys(v for group in feature_groups(name) for v in groups[group])
    return lowest_modes(dataset, modes, list(chosen))


def require_full_atoms(features: xr.Dataset, name: str, location: Location) -> None:
    """Refuse the extras where they are all unknown. Reads one variable."""
    if (
        EXTRAS.name in feature_groups(name)
        and load(features[["phi"]], location)["phi"].isnull().all()
    ):
        raise ParameterError(
            f"the feature set {name!r} needs full-atom files or an attached table "
            "(`build --table`), and this store has only Cα atoms"
        )


def failed_sets(features: xr.Dataset, proteins: xr.Dataset, fate: str) -> Iterator[str]:
    """A sentence for each set of the chosen variables that some proteins have no values of."""
    lacking = proteins["missing_sets"].to_numpy() if "missing_sets" in proteins else ()
    counts = Counter(name for names in lacking for name in names.split())
    for name, described in _sets(features).items():
        if counts[name] and any(variable in features for variable in described["variables"]):
            yield (
                f"The feature set {name!r} failed for {counts[name]:,} of the proteins, which "
                f"{fate}. `whl-dask info` names them"
            )


def stored_modes(dataset: xr.Dataset, names: Iterable[str]) -> int | None:
    """How many eigenvalues some variables have, or else the store. None if it has no spectra."""
    axes = _mode_axes(dataset)
    among = [axis for axis in axes if any(axis in dataset[name].dims for name in names)]
    return max((dataset.sizes[axis] for axis in among or axes[:1]), default=None)


def lowest_modes(dataset: xr.Dataset, modes: int | None, names: list[str]) -> xr.Dataset:
    """Some variables with so many eigenvalues, or all for None. Refuses more than there are."""
    stored = stored_modes(dataset, names) or 0
    if modes is not None and modes > stored:
        raise ParameterError(
            f"{modes} modes were asked for, but the store holds {stored}; "
            "ask for fewer, or add spectra with more"
        )
    return dataset.isel(dict.fromkeys(_mode_axes(dataset), slice(modes)))[names]


def _sets(dataset: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(dataset.attrs["feature_sets"]))


def _mode_axes(dataset: xr.Dataset) -> list[Hashable]:
    spectra = (each["variables"] for each in _sets(dataset).values() if each["source"] == CORE)
    return [axis for names in spectra for name in names for axis in dataset[name].dims[1:]]


def _groups(dataset: xr.Dataset) -> dict[str, list[str]]:
    """The variables of each group, in the order of the table's columns: numbers, then vectors.

    The order is part of the result, since the paper's regressor draws columns at random.
    """
    groups = {
        name: sorted(each["variables"], key=lambda variable: dataset[variable].ndim)
        for name, each in _sets(dataset).items()
    }
    if EXTRAS.name in groups:
        groups[EXTRAS.name] = [*ANNOTATIONS, *FACTS]
    columns = [name for name in groups.pop(ATTACHED, ()) if name != "paired"]
    own = [name for name in columns if name.startswith(USER_PREFIX)]
    groups |= {name: names for name, names in ((ATTACHED, columns), ("user", own)) if names}
    if "position" in dataset:
        # Where the geometry is not stored, `feature_table` computes it.
        groups.setdefault(GEOMETRY.name, ["position"])
    return groups


def feature_table(features: xr.Dataset, rows: NDArray[np.intp]) -> NDArray[np.float64]:
    """Lay the variables that `select_features` chose side by side, with `MISSING` for NaN and ±∞.

    Returns
    -------
    ndarray, shape (len(rows), columns)
    """
    columns: list[NDArray[np.float32]] = []
    for name, variable in features.items():
        if name == "position":
            columns += per_protein(_geometry, features, TRACE).values()
        else:
            columns.append(variable.transpose("atom", ...).to_numpy())
    table = np.column_stack([values[rows] for values in columns]).astype(np.float64, copy=False)
    # The regressors work in single precision, and refuse what does not fit it.
    table[~(np.abs(table) <= np.finfo(np.float32).max)] = MISSING
    return table


def _geometry(protein: Columns) -> Columns:
    return along_chains(lambda _, near: geometry(near), protein)
