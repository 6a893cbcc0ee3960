"""Parts: immutable pieces of finished work, named by what they were made from.

A part is a Zarr group in one zip file, or in one for each block of residues. One file appears
whole or not at all, on a disk and on an object store, so a listing of the parts is the only record
of progress that is needed.
"""

import hashlib
import io
import json
import re
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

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
    name, packed = _file(part, block), io.BytesIO()
    files = _encode(values)
    with zipfile.ZipFile(packed, "w") as archive:
        archive.comment = _seal(name, files)
        for member, data in sorted(files.items()):
            # A bare ZipInfo has a fixed date, so equal parts are equal files.
            archive.writestr(zipfile.ZipInfo(member), data)
    location.write(name, packed.getvalue())


def read_part(location: Location, part: str, rows: range) -> Values:
    """Consecutive rows of a part, from whichever files cover them. Raises BadPartError."""
    pieces: list[Values] = []
    reached = rows.start
    for block, name in _stored(location, part, rows.stop):
        if block.start <= reached < min(block.stop, rows.stop):
            found = _decode(_unzip(location, name))
            own = slice(reached - block.start, rows.stop - block.start)
            pieces.append(
                Values({k: v[own] for k, v in found.columns.items()}, found.facts, found.note)
            )
            reached = block.stop
    if reached < rows.stop:
        raise BadPartError(f"the part {location.url(_folder(part))} lacks residue {reached}")
    if len(pieces) == 1:
        return pieces[0]
    return Values({k: np.concatenate([p.columns[k] for p in pieces]) for k in pieces[0].columns})


def sound_blocks(location: Location, part: str, atoms: int, *, tidy: bool) -> dict[range, Values]:
    """The rows and the values of each sound file of a part. `tidy` deletes the others."""
    sound = {}
    for block, name in _stored(location, part, atoms):
        try:
            sound[block] = _decode(_unzip(location, name))
        except BadPartError:
            if tidy:
                location.remove(name)
    return sound


def part_fault(location: Location, part: str, atoms: int) -> str | None:
    """What is wrong with a part that should have so many rows, if anything."""
    stored = _stored(location, part, atoms)
    try:
        for _, name in stored:
            _unzip(location, name)
    except BadPartError as error:
        return str(error)
    if missing := gaps([range(atoms)], [block for block, _ in stored]):
        return f"the part {location.url(_file(part, missing[0] if stored else None))} is missing"
    return None


def remove_part(location: Location, part: str) -> None:
    """Delete all files of a part."""
    location.remove(_file(part, None))
    remove_blocks(location, part)


def remove_blocks(location: Location, part: str) -> None:
    """Delete the files that hold a part block by block."""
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


def _stored(location: Location, part: str, atoms: int) -> list[tuple[range, str]]:
    """The rows and the name of each file of a part, ascending."""
    if location.exists(whole := _file(part, None)):
        return [(range(atoms), whole)]
    names = location.names(_folder(part))
    matches = (re.fullmatch(r"([0-9]+)-([0-9]+)\.zarr\.zip", name) for name in names)
    blocks = (range(*ends) for ends in sorted((int(m[1]), int(m[2])) for m in matches if m))
    return [(block, _file(part, block)) for block in blocks]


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
        packed = location.read(name)
    except LOST as error:
        raise BadPartError(f"the part {location.url(name)} {describe_loss(error)}") from error
    try:
        with zipfile.ZipFile(io.BytesIO(packed)) as archive:
            files = {member: archive.read(member) for member in archive.namelist()}
    except Exception as error:  # Altered headers raise much besides BadZipFile.
        raise BadPartError(f"the part {location.url(name)} is damaged ({error})") from error
    if archive.comment != _seal(name, files):
        raise BadPartError(f"the part {location.url(name)} is damaged (wrong checksum)")
    return files
