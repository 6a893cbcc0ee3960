"""Write a version to one Parquet or CSV file, a chunk at a time."""

import gzip
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa
from pyarrow import csv, parquet

from whl_dask.files.csv_writing import disarm_formulas
from whl_dask.files.output import PathLike, replacing, suffix_of
from whl_dask.store.format.catalog import VersionLike
from whl_dask.store.format.location import StoreLike
from whl_dask.store.format.records import Provenance, described_sets
from whl_dask.store.query.dataframe import flatten
from whl_dask.store.query.targets import target_beside

_SUFFIXES = (".parquet", ".csv", ".csv.gz")


@dataclass(frozen=True, kw_only=True)
class ExportReport:
    """What an export wrote: the file's absolute path, where it came from, and its size."""

    path: str
    store: str
    version: int
    proteins: int
    atoms: int
    columns: list[str]


def export_store(
    store: StoreLike,
    out: PathLike,
    version: VersionLike = None,
    *,
    proteins: Iterable[str] | None = None,
    modes: int | Iterable[int] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    inputs: Iterable[PathLike] = (),
) -> ExportReport:
    """Write the columns of `open_dataframe` to a file, holding one chunk at a time.

    Parameters
    ----------
    store, version, proteins, modes
        As for `open_dataframe`.
    out
        A local file outside the store, ending in ``.parquet``, ``.csv`` or ``.csv.gz``. It
        appears, or is replaced, only when it is whole.
    progress
        Called with the name of the stage, the atoms written, and their total.
    inputs
        Files that `out` must not be, besides those that the store was built from.
    """
    suffix = suffix_of(out, _SUFFIXES)
    flat = flatten(store, version, proteins, modes)
    location, record = flat.table.location, flat.table.version
    target = target_beside(out, location, inputs)
    provenance = record.model_dump(mode="json", include=set(Provenance.model_fields))
    provenance["feature_sets"] = described_sets(record.feature_sets)
    schema = pa.schema(
        {
            name: pa.string() if column.dtype.kind == "T" else pa.from_numpy_dtype(column.dtype)
            for name, column in flat.columns.items()
        },
        metadata={"whl_dask": json.dumps(provenance)},
    )
    done, total = 0, sum(len(span) for spans in flat.partitions for span in spans)
    with replacing(target) as file, _writer(file, suffix, schema) as writer:
        for frame in flat.frames():
            rows = pa.Table.from_pandas(frame, schema, preserve_index=False, nthreads=1)
            if suffix != ".parquet":
                rows = disarm_formulas(rows)
            writer.write_table(rows)
            done += len(frame)
            if progress:
                progress("Exporting atoms", done, total)
    return ExportReport(
        path=str(target),
        store=str(location),
        version=record.version,
        proteins=flat.proteins,
        atoms=total,
        columns=schema.names,
    )


@contextmanager
def _writer(file: IO[bytes], suffix: str, schema: pa.Schema) -> Iterator[Any]:
    with ExitStack() as stack:
        if suffix == ".parquet":
            # A dictionary only slows down columns whose every value differs.
            labels = [field.name for field in schema if not pa.types.is_floating(field.type)]
            writer = parquet.ParquetWriter(file, schema, compression="zstd", use_dictionary=labels)
        elif suffix == ".csv.gz":
            packed = gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0)
            writer = csv.CSVWriter(stack.enter_context(packed), schema)
        else:
            writer = csv.CSVWriter(file, schema)
        yield stack.enter_context(writer)
