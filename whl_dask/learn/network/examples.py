"""The labelled proteins of a store, read a few at a time so that memory never holds them all."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from whl_dask.errors import ParameterError
from whl_dask.features.variables import Columns
from whl_dask.learn.network.inputs import SETS, VARIABLES, header_facts, is_whole_protein
from whl_dask.store.format.variables import FACTS
from whl_dask.store.query.selection import Table

#: About so many consecutive rows are read at once, which take 25 MB.
_BLOCK = 8192


@dataclass(frozen=True)
class Example:
    """A protein: its rows in the store, its fold, the size of its cluster, and its header."""

    rows: range
    fold: int
    relatives: int
    resolution: float = field(compare=False)
    r_value: float = field(compare=False)


def select_inputs(dataset: xr.Dataset, label: str) -> xr.Dataset:
    """Narrow a store's table to what the network reads, or say why it cannot learn from it."""
    held = json.loads(dataset.attrs["feature_sets"])
    if lacking := [each.name for each in SETS if each.name not in held]:
        raise ParameterError(
            f"the network reads the feature sets {' and '.join(each.name for each in SETS)}: add "
            f"them with `whl-dask refresh STORE --features {','.join(lacking)}`"
        )
    if stale := [each.name for each in SETS if held[each.name]["revision"] != each.revision]:
        raise ParameterError(f"the store has another revision of {stale[0]}: refresh it")
    if len({held[each.name]["parameters"]["context"] for each in SETS}) > 1:
        raise ParameterError("the network's feature sets must have the same parameter context")
    usable = [
        str(name)
        for name, variable in dataset.data_vars.items()
        if variable.ndim == 1
        and variable.dtype.kind in "fi"
        and name not in (*VARIABLES, *FACTS, "paired")
    ]
    if label not in usable:
        raise ParameterError(
            f"the label must be a variable with one number for each residue, and not an input: "
            f"the store has {', '.join(usable)}, but no such {label!r}"
        )
    return dataset[list(VARIABLES)]


def known_labels(values: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.float64]:
    """A stored variable as floats, with NaN where it has no value."""
    return np.where(
        np.isfinite(values) & (values != attributes.get("fill")), values, np.nan
    ).astype(float)


def blocks(examples: Sequence[Example]) -> list[list[Example]]:
    """Proteins that lie close together in the store."""
    return [list(block) for _, block in groupby(examples, lambda each: each.rows.start // _BLOCK)]


def read(
    table: Table, label: str, examples: Sequence[Example]
) -> Iterator[tuple[Example, Columns]]:
    """Each protein's variables, with its `label` as ``label``. Skips one for which a set failed."""
    for block in blocks(examples):
        rows, start = table.read({*VARIABLES, label}, [each.rows for each in block]), 0
        rows["label"] = known_labels(rows[label], table.arrays()[label].attrs)
        for example in block:
            own = slice(start, start := start + len(example.rows))
            protein = {name: values[own] for name, values in rows.items()}
            if is_whole_protein(protein):
                yield example, protein | header_facts(example)


def varies(protein: Columns) -> bool:
    """Whether a protein has labels that differ, so that it has a profile to learn."""
    known = protein["label"][np.isfinite(protein["label"])]
    return bool(len(known) and np.ptp(known) > 0)
