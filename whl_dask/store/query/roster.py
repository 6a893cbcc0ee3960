"""The proteins of a version as records. They are stored twice, so that damage cannot lose them."""

import gzip
import json
import math
import zlib
from typing import Any

from whl_dask.errors import StoreError
from whl_dask.features.registry import ATTACHED
from whl_dask.store.format import format1
from whl_dask.store.format.catalog import log_name
from whl_dask.store.format.location import LOST, Location
from whl_dask.store.format.proteins import Protein
from whl_dask.store.format.records import Roster, Version


def read_contents(location: Location, version: Version) -> tuple[Version, list[Protein]]:
    """A version's record with all its feature sets, and its proteins in the order of their rows."""
    proteins = read_roster(location, version) or _from_table(location, version)
    if version.format_version == 1:
        version = format1.version_of(version, has_tables=any(ATTACHED in p.sets for p in proteins))
    return version, proteins


def read_roster(location: Location, version: Version) -> list[Protein] | None:
    """The copy of a version's proteins that lies beside its group, or None if it is damaged."""
    try:
        text = gzip.decompress(location.read(roster_name(version.path)))
        if version.format_version == 1:
            document = json.loads(text)
            roster = _checked(version, document["path"], document["proteins"])
        else:
            roster = Roster.model_validate_json(text)
    except (*LOST, gzip.BadGzipFile, EOFError, zlib.error, ValueError, KeyError):
        return None
    return roster.proteins if roster.path == version.path else None


def roster_name(path: str) -> str:
    """The file that `read_roster` reads for the group at `path`."""
    return f"{path}.proteins.json.gz"


def _from_table(location: Location, version: Version) -> list[Protein]:
    # Imported here, because xarray takes longer to load than a quick refresh takes.
    from whl_dask.store.query.reading import protein_table

    try:
        table = protein_table(location, version)
    except StoreError as error:
        raise StoreError(
            f"version {version.version} of {location} has lost both copies of its table of "
            f"proteins: restore them, or delete {location.url(log_name(version.version))} and "
            "run `whl-dask refresh`"
        ) from error
    table["atoms"] = table["stop"] - table["start"]
    columns = (map(_nan_to_none, column.values.tolist()) for column in table.variables.values())
    rows = [
        dict(zip(map(str, table.variables), row, strict=True)) for row in zip(*columns, strict=True)
    ]
    for row in rows:
        row |= json.loads(row.get("details", "{}")) | {"notes": row.get("notes", "").splitlines()}
    return _checked(version, version.path, rows).proteins


def _checked(version: Version, path: str, rows: list[dict[str, Any]]) -> Roster:
    if version.format_version == 1:
        rows = [format1.protein_of(row, version.variables) for row in rows]
    return Roster.model_validate({"path": path, "proteins": rows})


def _nan_to_none(value: Any) -> Any:
    return None if isinstance(value, float) and math.isnan(value) else value
