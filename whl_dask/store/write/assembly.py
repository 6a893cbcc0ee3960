"""Assemble the table of atoms of a version, sharing what it can with the version before.

`plan_chunks` needs only the lists of proteins. `write_chunk` alone touches atoms, so it is what
runs on workers.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import StoreError
from whl_dask.features.variables import Variable
from whl_dask.store.format import parts
from whl_dask.store.format.arrays import chunk_name, encode_chunk
from whl_dask.store.format.catalog import require_visible
from whl_dask.store.format.chunks import StoredRows, checksum, chunks_of
from whl_dask.store.format.location import LOST, Location
from whl_dask.store.format.proteins import Protein, row_starts
from whl_dask.store.format.records import Version
from whl_dask.store.format.variables import Contents

#: About 10 MB of eigenvalues at 150 modes.
CHUNK_ROWS = 8192


@dataclass(frozen=True)
class Layout:
    """The place and shape of a version that is being written, and the version before it."""

    location: Location
    path: str
    contents: Contents
    chunk_rows: int
    previous: Version | None

    def put(self, name: str, data: bytes, before: Mapping[str, str]) -> str:
        """Write a file of the group, and return its checksum.

        On a disk, a file that the version before has with this content becomes a link to that.
        """
        digest = checksum(data)
        if self.location.is_local and before.get(name) == digest and self._has_before(name, data):
            self.share(name)
        else:
            self.location.write(f"{self.path}/{name}", data)
        return digest

    def share(self, name: str) -> None:
        """Take a file from the version before. Raises FileNotFoundError."""
        assert self.previous is not None
        self.location.share(f"{self.previous.path}/{name}", f"{self.path}/{name}")

    def _has_before(self, name: str, data: bytes) -> bool:
        with suppress(OSError):
            return bool(
                self.previous and self.location.read(f"{self.previous.path}/{name}") == data
            )
        return False


@dataclass(frozen=True)
class Piece:
    """Consecutive atoms of one protein.

    `copy_from` has, for each variable whose values the version before holds, their first row there.
    """

    protein: Protein
    atoms: range
    copy_from: dict[str, int]


@dataclass(frozen=True)
class Chunk:
    """The pieces that fill the rows of one chunk.

    Attributes
    ----------
    unchanged
        The variables for which the version before has this very chunk.
    before
        The checksums of those of its files that may be of use here.
    """

    index: int
    pieces: list[Piece]
    unchanged: set[str]
    before: dict[str, str]


def chunk_length(
    number: int,
    previous: Version | None,
    before: Sequence[Protein],
    proteins: Sequence[Protein],
    contents: Contents,
) -> int:
    """The chunk length of the version with this number.

    It stays while every atom keeps its row, so that chunks can be shared. Otherwise it is one that
    no earlier version had. A reader that opened ``current`` without resolving the link then fails
    to decode the new chunks, instead of taking other atoms' values for its own.
    """
    if previous and len(before) <= len(proteins) and all(map(_same_atoms, before, proteins)):
        old = Contents(previous.feature_sets).variables
        if all(old.get(name, new).dtype == new.dtype for name, new in contents.variables.items()):
            return previous.chunk_rows
    return CHUNK_ROWS + number


def plan_chunks(
    layout: Layout, proteins: Sequence[Protein], before: Sequence[Protein], sound: Mapping[str, str]
) -> Iterator[Chunk]:
    """Cut the rows of `proteins` into chunks.

    `before` are the proteins of the version before, and `sound` has the checksums of those of its
    files that are not known to be damaged.
    """
    new, previous = layout.contents, layout.previous
    old = Contents(previous.feature_sets if previous else [])
    old_length = previous.chunk_rows if previous else 0
    names = [n for n, v in new.variables.items() if _form(old.variables.get(n)) == _form(v)]
    old_starts = row_starts(before)
    placed = dict(zip(old_starts, before, strict=False))

    def identity(contents: Contents, protein: Protein, name: str) -> object:
        return contents.sources(protein, name), protein.atoms

    @cache
    def old_rows(name: str) -> dict[object, int]:
        return {identity(old, protein, name): start for start, protein in placed.items()}

    def first_rows(protein: Protein, start: int) -> dict[str, int]:
        rows = {}
        for name in names:
            wanted = identity(new, protein, name)
            if start in placed and identity(old, placed[start], name) == wanted:
                rows[name] = start
            elif wanted in old_rows(name):
                rows[name] = old_rows(name)[wanted]
        return rows

    def chunk(index: int, pieces: list[Piece]) -> Chunk:
        row = index * layout.chunk_rows
        unchanged = set(names) if old_length == layout.chunk_rows else set()
        useful = {(name, index) for name in names}
        for piece in pieces:
            unchanged &= {name for name, first in piece.copy_from.items() if first == row}
            for name, first in piece.copy_from.items():
                useful.update(
                    (name, i) for i in chunks_of(first, first + len(piece.atoms), old_length)
                )
            row += len(piece.atoms)
        files = (chunk_name(name, new.variables[name], i) for name, i in useful)
        return Chunk(index, pieces, unchanged, {f: sound[f] for f in files if f in sound})

    pieces: list[Piece] = []
    starts = row_starts(proteins)
    for protein, start in zip(proteins, starts, strict=False):
        rows, stop = first_rows(protein, start), start + protein.atoms
        for index in chunks_of(start, stop, layout.chunk_rows):
            end = min(stop, (index + 1) * layout.chunk_rows)
            atoms = range(max(0, index * layout.chunk_rows - start), end - start)
            pieces.append(Piece(protein, atoms, {n: row + atoms.start for n, row in rows.items()}))
            if end % layout.chunk_rows == 0 or end == starts[-1]:
                yield chunk(index, pieces)
                pieces = []


def write_chunk(layout: Layout, chunk: Chunk) -> dict[str, str]:
    """Put one chunk of every per-atom variable in place; return each file's checksum by name."""
    require_visible(layout.location)
    variables = layout.contents.variables
    files = {name: chunk_name(name, variable, chunk.index) for name, variable in variables.items()}
    checksums = {}
    for file in (files[name] for name in chunk.unchanged if files[name] in chunk.before):
        with suppress(*LOST):
            layout.share(file)
            checksums[file] = chunk.before[file]
    names = [name for name, file in files.items() if file not in checksums]
    previous = layout.previous
    old = StoredRows(layout.location, previous, chunk.before) if previous else None
    pieces = [_read_piece(layout, piece, names, old) for piece in chunk.pieces]
    for name in names:
        values = np.concatenate([piece.pop(name) for piece in pieces])
        data = encode_chunk(variables[name], values, layout.chunk_rows)
        checksums[files[name]] = layout.put(files[name], data, chunk.before)
    return checksums


def _read_piece(
    layout: Layout, piece: Piece, names: Sequence[str], old: StoredRows | None
) -> dict[str, NDArray[Any]]:
    """A piece's columns: from the version before, which is faster, or else from its parts."""
    count = len(piece.atoms)
    read_part = cache(lambda part: parts.read_part(layout.location, part, piece.atoms).columns)

    def column(name: str) -> NDArray[Any]:
        values = layout.contents.variables[name].filled(count)
        if name == "protein_id":
            values[:] = piece.protein.protein_id
            return values
        if old and name in piece.copy_from:
            with suppress(StoreError):
                return old.read(name, piece.copy_from[name], piece.copy_from[name] + count)
        for part, own in layout.contents.sources(piece.protein, name):
            if (given := read_part(part).get(own)) is not None:
                np.copyto(values, np.ma.getdata(given), where=~np.ma.getmask(given))
        return values

    return {name: column(name) for name in names}


def _same_atoms(old: Protein, new: Protein) -> bool:
    """Whether each row stands for the same residue in both, whatever its values."""
    same_labels = (old.protein_id, old.labels_key) == (new.protein_id, new.labels_key)
    return old.atoms_key == new.atoms_key or (same_labels and bool(old.labels_key))


def _form(variable: Variable | None) -> object:
    """All of a declaration that decides the bytes of a chunk."""
    return variable and (variable.dtype, variable.row_shape, variable.fill)
