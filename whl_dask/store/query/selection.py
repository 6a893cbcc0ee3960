"""Choose proteins and modes of a version, and read them without touching other chunks.

Nothing here goes through `open_store`, which loads the coordinates of every atom.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from whl_dask.errors import ParameterError
from whl_dask.features.registry import CORE
from whl_dask.files.inputs import match_ids
from whl_dask.store.format.catalog import VersionLike, find_version
from whl_dask.store.format.chunks import chunks_of
from whl_dask.store.format.location import Location, StoreLike
from whl_dask.store.format.records import Version
from whl_dask.store.format.variables import LABELS
from whl_dask.store.query.reading import (
    load_here,
    open_group,
    open_proteins,
    reporting_damage,
    stored_group,
)

#: What `read_protein` leaves in the encoding of its rows, from which `predict` takes it.
_ORIGIN = ("source", "content_hash", "resolution", "r_value")


@dataclass(frozen=True)
class Table:
    """The table of atoms of one version. Small enough to travel with every task."""

    location: Location
    version: Version

    @classmethod
    def pin(cls, store: StoreLike, version: VersionLike) -> "Table":
        """Take the arguments of `open_store`."""
        location = Location.of(store)
        record = find_version(location, version)
        # The lists of ids grow with the store, and no reader needs them.
        return cls(location, record.model_copy(update={"added": [], "changed": [], "removed": []}))

    def arrays(self) -> "dict[str, zarr.Array[Any]]":
        """The per-atom arrays, in the version's order. Reads only metadata."""
        with reporting_damage(self.location, self.version):
            store = stored_group(self.location, self.version.path)
            arrays = dict(zarr.open_group(store, mode="r", zarr_format=3).arrays())
            return {name: arrays[name] for name in self.version.variables}

    def read(self, names: Iterable[str], spans: Sequence[range]) -> dict[str, NDArray[Any]]:
        """Ascending ranges of rows of some variables. Reads from the first range to the last."""
        arrays = self.arrays()
        start, stop = spans[0].start, spans[-1].stop
        rows = rows_of(spans) - start
        with reporting_damage(self.location, self.version):
            return {name: np.asarray(arrays[name][start:stop])[rows] for name in names}

    def spans(self, proteins: Iterable[str]) -> dict[str, range]:
        """The rows of the proteins that the entries name, by id, in the store's order.

        An entry that is a stored id names that protein alone. Any other is matched as an entry
        of ``build --ids`` is.
        """
        entries = [proteins] if isinstance(proteins, str) else list(proteins)
        if not entries or not all(isinstance(entry, str) for entry in entries):
            raise ParameterError(f"proteins must be one or more ids, as text, not {entries[:5]!r}")
        table = open_proteins(self.location, self.version.version)
        ids, starts, stops = (table[v].values.tolist() for v in ("protein_id", "start", "stop"))
        known = set(ids)
        inexact = [entry for entry in entries if entry not in known]
        matched, unknown = match_ids(ids, inexact) if inexact else ([], [])
        if unknown:
            near = get_close_matches(unknown[0], ids, n=1)
            raise ParameterError(
                f"version {self.version.version} of {self.location} has no protein {unknown[0]!r}"
                + (f", nor {len(unknown) - 1:,} more of those asked for" if unknown[1:] else "")
                + (f"; did you mean {near[0]!r}?" if near else "")
            )
        chosen = {*entries, *matched}
        rows = zip(ids, starts, stops, strict=True)
        return {name: range(start, stop) for name, start, stop in rows if name in chosen}

    def modes(self, modes: int | Iterable[int] | None) -> list[int]:
        """Mode numbers, ascending: all for None, the lowest so many for a number, or a list's."""
        spectra = (record for record in self.version.feature_sets if record.origin == CORE)
        stored = max((int(record.parameters["modes"] or 0) for record in spectra), default=0)
        if modes is None:
            return list(range(1, stored + 1))
        if isinstance(modes, Iterable):
            return sorted({self._mode(mode, 1, stored) for mode in modes})
        return list(range(1, self._mode(modes, 0, stored) + 1))

    def _mode(self, mode: object, lowest: int, stored: int) -> int:
        if isinstance(mode, bool) or not isinstance(mode, Integral):
            raise ParameterError(f"modes must be whole numbers, not {mode!r}")
        if not lowest <= int(mode) <= stored:
            held = f"1 to {stored}" if stored else "no spectra"
            raise ParameterError(f"{self.location} has no mode {mode}: it holds {held}")
        return int(mode)


def rows_of(spans: Iterable[range]) -> NDArray[np.int64]:
    """The numbers of all rows in some ranges."""
    return np.concatenate([np.arange(span.start, span.stop, dtype=np.int64) for span in spans])


def by_chunk(spans: Iterable[range], length: int) -> list[tuple[range, ...]]:
    """Cut ascending ranges of rows at the ends of chunks, and group the pieces by chunk."""
    chunks: dict[int, list[range]] = {}
    for span in spans:
        for index in chunks_of(span.start, span.stop, length):
            piece = range(max(span.start, index * length), min(span.stop, (index + 1) * length))
            chunks.setdefault(index, []).append(piece)
    return [tuple(pieces) for pieces in chunks.values()]


def read_protein(store: StoreLike, protein_id: str, version: VersionLike = None) -> xr.Dataset:
    """Read one protein into memory, from the table of proteins and its own chunks alone.

    Parameters
    ----------
    store, version
        As for `open_store`.
    protein_id
        Its id. Any letter case, or the part before an underscore, will do if only one matches.

    Returns
    -------
    xarray.Dataset
        The protein's rows of `open_store`, with the same variables and attributes.

    Raises
    ------
    ParameterError
        If no protein matches, or several do.
    """
    table = Table.pin(store, version)
    spans = table.spans([protein_id])
    if len(spans) > 1:
        raise ParameterError(
            f"{protein_id!r} matches {len(spans):,} proteins of {table.location}, "
            f"such as {' and '.join(map(repr, list(spans)[:2]))}: give the whole id"
        )
    (rows,) = spans.values()
    with reporting_damage(table.location, table.version):
        # Before its release 2026.9, xarray reads the whole of a text array as it opens it.
        lazy = open_group(table.location, table.version, group=None, chunks=None, drop=LABELS)
        protein, arrays = lazy.isel(atom=slice(rows.start, rows.stop)), table.arrays()
        for name in LABELS:
            values = np.asarray(arrays[name][rows.start : rows.stop])
            protein.coords[name] = "atom", values, dict(arrays[name].attrs)
        load_here(protein, [n for n in protein.variables if n not in protein.indexes])
    proteins = open_proteins(table.location, table.version.version)
    (row,) = np.flatnonzero(proteins["start"].to_numpy() == rows.start)
    protein.encoding["structure"] = {name: proteins[name].values[row] for name in _ORIGIN}
    return protein
