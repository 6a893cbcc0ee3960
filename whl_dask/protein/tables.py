"""Find each protein's rows in the per-residue tables that a build attaches."""

import hashlib
import os
from collections.abc import Container, Iterable
from dataclasses import replace
from pathlib import Path

from whl_dask.errors import InputError
from whl_dask.protein.csv_table import CsvTable, Row, parse_csv
from whl_dask.protein.text import naming, read_bytes

_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
_MARKERS = ("residue_number", "res_id")


class TableError(InputError):
    """A fault of an attached table, which says nothing against the structure file."""


class Tables:
    """A folder with one table per protein, or one file.

    A file without a ``protein_id`` column is for the protein that it is named after. Names match
    as the entries of an id list do.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._files: dict[str, Path] = {}
        self._tables: dict[str, CsvTable] = {}
        with naming(path):
            if self.path.is_dir():
                self._list_folder()
            else:
                self._split(parse_csv(read_bytes(self.path), _MARKERS))

    def fingerprint(self, protein_id: str) -> str:
        """A hash of what there is for a protein."""
        key = self._key(protein_id)
        if key in self._files:
            with naming(self._files[key], TableError):
                return hashlib.sha256(read_bytes(self._files[key])).hexdigest()
        if key is None:
            return ""
        table = self._tables[key]
        content = repr([table.decimal_comma, *(row.cells for row in table.rows)])
        return hashlib.sha256(content.encode()).hexdigest()

    def find(self, protein_id: str) -> tuple[Path, CsvTable | None]:
        """The file that has a protein's rows, and those rows if there are any."""
        key = self._key(protein_id)
        if key in self._files:
            with naming(self._files[key], TableError):
                return self._files[key], parse_csv(read_bytes(self._files[key]), _MARKERS)
        return self.path, None if key is None else self._tables[key]

    def unused(self, protein_ids: Iterable[str]) -> dict[str, int]:
        """For a single file, the number of rows of each id that is none of these proteins'."""
        used = set(map(self._key, protein_ids))
        return {key: len(table.rows) for key, table in self._tables.items() if key not in used}

    def _key(self, protein_id: str) -> str | None:
        return matching_key(protein_id, self._files or self._tables)

    def _list_folder(self) -> None:
        try:
            names = sorted(os.listdir(self.path))
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror})") from None
        for name in names:
            if name.lower().endswith(_SUFFIXES) and not name.startswith("."):
                other = self._files.setdefault(_stem(name), self.path / name)
                if other.name != name:
                    raise InputError(f"{other.name} and {name} are tables of one protein")
        if not self._files:
            raise InputError("the folder holds no .csv files")

    def _split(self, table: CsvTable) -> None:
        if "protein_id" not in table.columns:
            self._tables[_stem(self.path.name)] = table
            return
        groups: dict[str, list[Row]] = {}
        for row in table.rows:
            if not row.cells["protein_id"]:
                raise InputError(f"line {row.line} has no protein_id")
            groups.setdefault(row.cells["protein_id"].casefold(), []).append(row)
        self._tables = {key: replace(table, rows=rows) for key, rows in groups.items()}


def matching_key(protein_id: str, keys: Container[str]) -> str | None:
    """The longest of the lower-case `keys` that is the id, or its part before an underscore."""
    parts = protein_id.casefold().split("_")
    candidates = ("_".join(parts[:count]) for count in range(len(parts), 0, -1))
    return next((key for key in candidates if key in keys), None)


def _stem(name: str) -> str:
    return os.path.splitext(name.casefold().removesuffix(".gz"))[0]
