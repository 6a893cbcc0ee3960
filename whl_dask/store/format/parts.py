"""Parts: immutable pieces of finished work, named by what they were made from.

A part is a Zarr group in one zip file. While it is computed block by block, it is a folder with one
such file for each block of residues, and `pack` then makes the one file of those. A file appears
whole or not at all, on a disk and on an object store, so a listing of the parts is the only record
of progress that is needed.
"""

import hashlib
import io
import json
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import StoreError
from whl_dask.features.aspects import canonical_floats
from whl_dask.features.contract import Values
from whl_dask.features.variables import Columns, Variable
from whl_dask.store.format import arrays
from whl_dask.store.format.catalog import require_visible
from whl_dask.store.format.location import LOST, Location, describe_loss

_SUFFIX = ".zarr.zip"

#: Ends the name of the array that is 1 in the masked rows of a variable.
_MASK = ".mask"

#: The members of each sound file by its rows, and what is wrong with each other file by its name.
_Found: TypeAlias = tuple[dict[range, dict[str, bytes]], dict[str, str]]


class BadPartError(StoreError):
    """A part that is missing, cut or altered, as opposed to a store that cannot be reached."""


def content_key(columns: Columns) -> str:
    """A hash of some columns."""
    digest = hashlib.sha256()
    for name, values in sorted(columns.items()):
        digest.update(json.dumps([name, values.shape]).encode())
        is_float = values.dtype.kind == "f"
        digest.update(
            canonical_floats(values) if is_float else json.dumps(values.tolist()).encode()
        )
    return digest.hexdigest()[:32]


def write_part(location: Location, part: str, values: Values, block: range | None = None) -> None:
    """Store a protein's values, or those of one block of its residues."""
    require_visible(location)
    name = _file(part, block)
    location.write(name, _zip(name, values))


def read_part(location: Location, part: str, rows: range) -> Values:
    """Consecutive rows of a part, from whichever files cover them. Raises BadPartError."""
    return _join(_pieces(location, part, rows))


def pack(location: Location, part: str, atoms: int) -> None:
    """Replace the blocks of a finished part by one file, or finish doing so.

    This may be killed at any point, and may run twice at once, since no block is deleted until
    the one file has been read back sound. Raises BadPartError if some rows are in no sound file.
    """
    if not location.exists(_folder(part)):
        return
    if not _find_whole(location, part, atoms)[0]:
        name, pieces = _file(part, None), _pieces(location, part, range(atoms))
        if len({frozenset((k, v.shape[1:]) for k, v in p.columns.items()) for p in pieces}) > 1:
            return  # The set gave vectors of several lengths, for which the protein fails.
        require_visible(location)
        # What a kill leaves of the file goes with the folder, which another may have just deleted.
        with suppress(FileNotFoundError):
            location.write(name, _zip(name, _join(pieces)), via=_folder(part))
        if not _find_whole(location, part, atoms)[0]:
            return
    # Another process may be deleting or reading them. Any that stay are found by `unpacked`.
    with suppress(OSError):
        location.remove(_folder(part))


def unpacked(location: Location, names: Iterable[str]) -> list[str]:
    """Those of some parts that have a folder of blocks. It takes at most 256 listings for a set."""
    folders = {_folder(part): part for part in names}
    parents = sorted({folder.rpartition("/")[0] for folder in folders})
    listed = (f"{parent}/{name}" for parent in parents for name in location.names(parent))
    return [folders[name] for name in listed if name in folders]


def sound_blocks(location: Location, part: str, atoms: int, *, tidy: bool) -> dict[range, Values]:
    """The rows and the values of each sound file of a part. `tidy` deletes the others."""
    sound, faults = _find(location, part, range(atoms))
    for name in faults if tidy else ():
        location.remove(name)
    return {block: _decode(files) for block, files in sound.items()}


def part_fault(location: Location, part: str, atoms: int) -> str | None:
    """What is wrong with a part that should have so many rows, if anything."""
    sound, faults = _find(location, part, range(atoms))
    if faults:
        return next(iter(faults.values()))
    if missing := gaps([range(atoms)], sound):
        return f"the part {location.url(_file(part, missing[0] if sound else None))} is missing"
    return None


def remove_part(location: Location, part: str) -> None:
    """Delete all files of a part."""
    location.remove(_file(part, None))
    location.remove(_folder(part))


def gaps(blocks: Iterable[range], covered: Iterable[range]) -> list[range]:
    """What is left of `blocks` once the rows that are `covered` are taken out."""
    spans = sorted(covered, key=lambda span: span.start)
    missing = []
    for block in blocks:
        reached = block.start
        for span in spans:
            if span.start < block.stop and span.stop > reached:
                missing.append(range(reached, span.start))
                reached = span.stop
        missing.append(range(reached, block.stop))
    return [gap for gap in missing if gap]


def key_of(part: str) -> str:
    """The cache key in a part's name."""
    return part.partition("/")[2]


def part_of(name: str) -> tuple[str, str] | None:
    """For a file of the store that is a part: its key, and the file or folder of that key."""
    match = re.match(r"parts/\w+/\w\w/([0-9a-f]{32})(?:\.zarr\.zip$|(?=/))", name)
    return (match[1], match[0]) if match else None


def _folder(part: str) -> str:
    folder, _, key = part.partition("/")
    return f"parts/{folder}/{key[:2]}/{key}"


def _file(part: str, block: range | None) -> str:
    return _folder(part) + ("" if block is None else f"/{block.start}-{block.stop}") + _SUFFIX


def _find(location: Location, part: str, rows: range) -> _Found:
    """The one file of a part if it is sound, and otherwise the blocks with some of these rows."""
    whole, faults = _find_whole(location, part, rows.stop)
    if whole:
        return whole, {}
    # Blocks that vanish meanwhile have been packed, so the one file is then looked for again.
    try:
        sound, bad = _unzip_each(location, _block_files(location, part, rows))
    except OSError:  # On NFS a file that another host has deleted is stale, and not missing.
        if whole := _find_whole(location, part, rows.stop)[0]:
            return whole, {}
        raise
    if (bad or gaps([rows], sound)) and (whole := _find_whole(location, part, rows.stop)[0]):
        return whole, {}
    return sound, faults | bad


def _find_whole(location: Location, part: str, atoms: int) -> _Found:
    name = _file(part, None)
    return _unzip_each(location, {range(atoms): name} if location.exists(name) else {})


def _block_files(location: Location, part: str, rows: range) -> dict[range, str]:
    """The name of each block that has some of these rows, ascending."""
    names = location.names(_folder(part))
    matches = (re.fullmatch(r"([0-9]+)-([0-9]+)\.zarr\.zip", name) for name in names)
    blocks = (range(*ends) for ends in sorted((int(m[1]), int(m[2])) for m in matches if m))
    return {b: _file(part, b) for b in blocks if b.start < rows.stop and b.stop > rows.start}


def _unzip_each(location: Location, names: Mapping[range, str]) -> _Found:
    sound, faults = {}, {}
    for block, name in names.items():
        try:
            sound[block] = _unzip(location, name)
        except BadPartError as error:
            faults[name] = str(error)
    return sound, faults


def _pieces(location: Location, part: str, rows: range) -> list[Values]:
    """The values of these rows, each row once. Raises BadPartError."""
    sound, faults = _find(location, part, rows)
    pieces: list[Values] = []
    reached = rows.start
    for block, files in sound.items():
        if block.start <= reached < min(block.stop, rows.stop):
            values, own = _decode(files), slice(reached - block.start, rows.stop - block.start)
            pieces.append(replace(values, columns={k: v[own] for k, v in values.columns.items()}))
            reached = block.stop
    if reached < rows.stop:
        lack = f"the part {location.url(_folder(part))} lacks residue {reached}"
        raise BadPartError(next(iter(faults.values()), lack))
    return pieces


def _join(pieces: Sequence[Values]) -> Values:
    first, *others = pieces
    if not others:
        return first
    columns = {name: np.concatenate([p.columns[name] for p in pieces]) for name in first.columns}
    return replace(first, columns=columns)


def _zip(name: str, values: Values) -> bytes:
    zipped, files = io.BytesIO(), _encode(values)
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.comment = _seal(name, files)
        for member, data in sorted(files.items()):
            # A bare ZipInfo has a fixed date, so equal parts are equal files.
            archive.writestr(zipfile.ZipInfo(member), data)
    return zipped.getvalue()


def _encode(values: Values) -> dict[str, bytes]:
    remarks = {"facts": values.facts, "note": values.note}
    files = {arrays.METADATA: arrays.encode_metadata(arrays.group_metadata(remarks))}
    columns = {name: np.ma.getdata(column) for name, column in values.columns.items()}
    for name, column in values.columns.items():
        if np.ma.isMaskedArray(column):
            columns[name + _MASK] = np.ma.getmaskarray(column).astype(np.int8)
    for name, column in columns.items():
        variable = Variable(
            "",
            shape=column.shape[1:],
            dtype="string" if column.dtype.kind == "T" else column.dtype.name,
            fill=0 if column.dtype.kind == "i" else None,
        ).stored_as(name.removesuffix(_MASK), "")
        metadata = arrays.array_metadata(variable, "atom", len(column), len(column))
        files[f"{name}/{arrays.METADATA}"] = arrays.encode_metadata(metadata)
        chunk = arrays.encode_chunk(variable, column, len(column))
        files[arrays.chunk_name(name, variable, 0)] = chunk
    return files


def _decode(files: Mapping[str, bytes]) -> Values:
    columns: dict[str, NDArray[Any]] = {}
    for member, data in files.items():
        name, is_chunk, _ = member.partition("/c/")
        if is_chunk:
            metadata = json.loads(files[f"{name}/{arrays.METADATA}"])
            columns[name] = arrays.decode_chunk(data, metadata["data_type"], metadata["shape"])
    for mask in [name for name in columns if name.endswith(_MASK)]:
        name = mask.removesuffix(_MASK)
        columns[name] = np.ma.masked_where(columns.pop(mask), columns[name])
    remarks = json.loads(files[arrays.METADATA]).get("attributes", {})
    return Values(columns, remarks.get("facts", {}), remarks.get("note", ""))


def _seal(name: str, files: Mapping[str, bytes]) -> bytes:
    """A hash that ties a part's content to its name, as the CRCs of a zip file do not."""
    digest = hashlib.sha256(name.encode())
    for member in sorted(files):
        digest.update(member.encode() + hashlib.sha256(files[member]).digest())
    return digest.hexdigest().encode()


def _unzip(location: Location, name: str) -> dict[str, bytes]:
    """The files of a part, checked against its seal."""
    try:
        zipped = location.read(name)
    except LOST as error:
        raise BadPartError(f"the part {location.url(name)} {describe_loss(error)}") from error
    try:
        with zipfile.ZipFile(io.BytesIO(zipped)) as archive:
            files = {member: archive.read(member) for member in archive.namelist()}
    except Exception as error:  # Altered headers raise much besides BadZipFile.
        raise BadPartError(f"the part {location.url(name)} is damaged ({error})") from error
    if archive.comment != _seal(name, files):
        raise BadPartError(f"the part {location.url(name)} is damaged (wrong checksum)")
    return files
