"""Save a selection from a store as NetCDF or Zarr, which xarray cannot do unaided."""

import json
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from whl_dask.errors import ParameterError
from whl_dask.files.output import PathLike, checked_target, replacing, suffix_of, unfinished_name
from whl_dask.store.format.catalog import MARKER
from whl_dask.store.write.assembly import CHUNK_ROWS


def write_selection(selection: xr.Dataset | xr.DataArray, out: PathLike) -> Path:
    """Write rows or variables that were selected from a store, whole or not at all.

    Parameters
    ----------
    selection
        From `open_store`, `open_proteins` or `read_protein`, after any indexing. It is not changed.
    out
        A local path outside any store. A name that ends in ``.nc`` gives a NetCDF file, in which
        ``attrs["parameters"]`` is JSON text. One that ends in ``.zarr`` gives a Zarr group, which
        must not exist yet.

    Returns
    -------
    pathlib.Path
        The absolute path of what was written.
    """
    suffix = suffix_of(os.fspath(out).rstrip(f"/{os.sep}"), (".nc", ".zarr"))
    if suffix == ".zarr" and os.path.lexists(os.path.expanduser(out)):
        raise ParameterError(f"{os.fspath(out)} exists: remove it, or choose another name")
    target = checked_target(out)
    for folder in target.parents:
        if (folder / MARKER).exists() and (folder / "log").is_dir():
            checked_target(out, str(folder))
    if isinstance(selection, xr.DataArray):
        name = selection.name or "values"
        # A label, such as the residue numbers, is among its own coordinates.
        selection = selection.drop_vars([name], errors="ignore").to_dataset(name=name)
    dataset = selection.drop_encoding()
    for variable in dataset.variables.values():
        if variable.dtype.kind == "T" and not isinstance(variable, xr.IndexVariable):
            variable.data = variable.data.astype(object)
    (_write_netcdf if suffix == ".nc" else _write_zarr)(dataset, target)
    return target


def _write_netcdf(dataset: xr.Dataset, target: Path) -> None:
    """NetCDF has no dicts among its attributes, and no text of NumPy's variable width."""
    texts = {n: v.values.astype(object) for n, v in dataset.coords.items() if v.dtype.kind == "T"}
    dataset = dataset.assign_coords(
        {n: (dataset[n].dims, v, dataset[n].attrs) for n, v in texts.items()}
    )
    dataset.attrs = {name: _flat(value) for name, value in dataset.attrs.items()}
    dataset = dataset.compute()
    try:
        content = dataset.to_netcdf()
    except ValueError as error:  # As for integers of over 32 bits, if only SciPy can write NetCDF.
        raise ParameterError(f"{target}: NetCDF cannot hold this ({error}); use .zarr") from error
    with replacing(target) as file:
        file.write(content)


def _write_zarr(dataset: xr.Dataset, target: Path) -> None:
    """Compute some rows at a time, and write them here: a cluster's workers may not see the path.

    That also gives the chunks one length, which Zarr needs and a slice of the store no longer has.
    """
    step, rows = 8 * CHUNK_ROWS, dataset.sizes.get("atom", 0)
    pieces = (
        dataset.isel(atom=slice(start, start + step), missing_dims="ignore").compute()
        for start in range(0, max(rows, 1), step)
    )
    sizes = {name: max(size, 1) for name, size in dataset.sizes.items()} | {"atom": CHUNK_ROWS}
    chunks = {n: {"chunks": [sizes[d] for d in v.dims]} for n, v in dataset.variables.items()}
    with _staged(target) as staged, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        next(pieces).to_zarr(staged, zarr_format=3, consolidated=True, encoding=chunks)
        for piece in pieces:
            piece.to_zarr(staged, append_dim="atom", consolidated=True)


@contextmanager
def _staged(target: Path) -> Iterator[Path]:
    staged = target.with_name(unfinished_name())
    try:
        yield staged
        staged.rename(target)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def _flat(value: Any) -> Any:
    return json.dumps(value) if value is None or isinstance(value, dict | bool) else value
