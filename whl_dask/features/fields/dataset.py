"""The fields of one structure as a labelled Dataset, with no store and no cluster."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from whl_dask.errors import ParameterError
from whl_dask.features.aspects import ASPECTS
from whl_dask.features.fields.definition import FIELDS, VARIABLES
from whl_dask.features.fields.parameters import TIMES, FieldParameters
from whl_dask.features.fields.residues import residue_fields
from whl_dask.structure.io.reading import read_structure
from whl_dask.structure.model import Structure


def fields(
    path: str | os.PathLike[str] | Structure,
    context: str | None = None,
    *,
    variables: str | Sequence[str] = "escape_time",
    chains: str | Sequence[str] | None = None,
    **parameters: float,
) -> xr.Dataset:
    """Solve the weighted diffusion through one structure, and read it at each residue.

    A long escape time means that a residue lies deep in dense packing, and moves little.
    ``escape_time ** -0.5`` follows the B-factors.

    Parameters
    ----------
    path
        A structure file, or what `read_structure` returned.
    context : {"crystal", "assembly", "alone"}, optional
        Which other copies surround the structure. By default, those of the crystal if the file has
        one and no chains are chosen, and otherwise none.
    variables
        Any of ``escape_time``, ``escape_time_side_chain``, ``heat_content``,
        ``heat_content_side_chain`` and ``density_backbone``, or ``"all"``.
    chains
        For a file: keep only these chains.
    **parameters
        Other values for the constants of the feature set ``fields``, such as ``spacing=1``.

    Returns
    -------
    xarray.Dataset
        One row for each residue along ``atom``, labelled as in a store. Escape times are in Å².
        Heat contents are probabilities, with a second dimension ``time``. The attributes are the
        ``context``, the parameters, and ``notes`` with a line on each thing that was assumed.

    Raises
    ------
    InputError
        If the file cannot be read, or does not give that context.

    Examples
    --------
    >>> from importlib.resources import files
    >>> path = files("whl_dask") / "demo_data/5PTI.cif.gz"
    >>> held, free = fields(path, "crystal"), fields(path, "alone")
    >>> held.escape_time.shape
    (58,)
    >>> bool((held.escape_time > free.escape_time).all())
    True
    """
    names = _variables(variables)
    FIELDS.using(**parameters)  # refuses a name that is no parameter
    constants = FieldParameters(**parameters)
    if isinstance(path, str | os.PathLike):
        structure = read_structure(os.path.expanduser(path), chains)
    elif not isinstance(path, Structure):
        raise ParameterError(f"give a file's path or a Structure, not {type(path).__name__}")
    elif chains is not None:
        raise ParameterError("chains can be chosen only when a file is read")
    else:
        structure = path
    context = structure.default_context if context is None else context
    columns, notes = residue_fields(structure, context, names, constants)

    labels = {"protein_id": np.full(len(structure.positions), structure.protein_id, object)}
    labels |= {name: getattr(structure, name).copy() for name in ASPECTS["labels"]}
    # Without the fast path, xarray has pandas search the text for dates, which is slow.
    coords: dict[str, Any] = {k: xr.Variable("atom", v, fastpath=True) for k, v in labels.items()}
    if any(VARIABLES[name].labels for name in names):
        coords["time"] = list(TIMES)
    arrays = {
        name: (
            ("atom", "time")[: columns[name].ndim],
            columns[name],
            {"description": VARIABLES[name].description, "units": VARIABLES[name].units},
        )
        for name in names
    }
    attributes = {"context": context, "notes": "\n".join([*structure.notes, *notes])}
    return xr.Dataset(arrays, coords, attributes | asdict(constants))


def _variables(asked: Any) -> list[str]:
    if isinstance(asked, str):
        asked = list(VARIABLES) if asked == "all" else [name.strip() for name in asked.split(",")]
    names = list(asked) if isinstance(asked, Iterable) else [asked]
    if not names or not all(isinstance(name, str) and name in VARIABLES for name in names):
        raise ParameterError(
            f"variables must be 'all' or some of {', '.join(VARIABLES)}, not {asked!r}"
        )
    return names
