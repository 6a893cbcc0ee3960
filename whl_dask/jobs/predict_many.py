"""Predict the flexibility of many structures, on local cores or a cluster."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from whl_dask.errors import InputError, ParameterError, WhlError
from whl_dask.files.inputs import Problem, find_inputs
from whl_dask.files.output import PathLike, checked_target, replacing
from whl_dask.files.text import naming, read_bytes
from whl_dask.jobs.predict import OUTPUTS, PICTURES, check_context, encoded, prediction_of
from whl_dask.jobs.progress import Progress, no_progress
from whl_dask.jobs.workers import Workers
from whl_dask.learn.model_file import Model, decode_model, shipped_network
from whl_dask.report.stretches import Stretch, flexible_stretches, observed_pcc
from whl_dask.structure.io.reading import check_b_column, parse_structure

if TYPE_CHECKING:
    from distributed import Client

#: So few files are done sooner than a local cluster starts.
_FEW = 8


@dataclass(frozen=True, kw_only=True)
class Predicted:
    """One protein's prediction in brief. `pcc` is with its own B-factors, if it has any."""

    protein_id: str
    residues: int
    context: str
    context_reason: str
    pcc: float | None
    stretches: list[Stretch]
    notes: list[str]

    @classmethod
    def of(cls, prediction: xr.Dataset) -> "Predicted":
        """Sum up what `predict` returned."""
        return cls(
            protein_id=prediction["protein_id"].values[0],
            residues=prediction.sizes["atom"],
            context=prediction.attrs["context"],
            context_reason=prediction.attrs["context_reason"],
            pcc=observed_pcc(prediction),
            stretches=flexible_stretches(prediction),
            notes=prediction.attrs["notes"].splitlines(),
        )


@dataclass(frozen=True, kw_only=True)
class PredictReport:
    """The absolute `path` of what was written, if anything was, and each input's outcome."""

    path: str | None
    predicted: int
    failed: int
    proteins: list[Predicted] = field(default_factory=list)
    failures: list[Problem] = field(default_factory=list)


def predict_many(
    inputs: PathLike | Iterable[PathLike],
    out: PathLike | None = None,
    *,
    formats: Sequence[str] | None = None,
    ids: Sequence[str] | None = None,
    model: PathLike | None = None,
    context: str | None = None,
    chains: str | Sequence[str] | None = None,
    b_column: str = "auto",
    client: "Client | None" = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> PredictReport:
    """Predict the flexibility of many structures. One that fails stops no other.

    Parameters
    ----------
    inputs, ids
        Files, folders and globs, and the ids to keep of them, as for `build`.
    out
        A ``.csv`` file for one table of all the proteins, or else a folder, which is created if
        need be and gets files named after each protein.
    formats
        The files that a folder gets: any of ``csv``, ``pdb``, ``cif``, ``html``, ``png``, ``svg``
        and ``pdf``. By default ``csv``.
    model, context, chains, b_column, progress
        As for `predict`.
    client, workers
        The cluster to use, or the size of a local one. The workers need not see the files.
    """
    check_context(context)
    check_b_column(b_column)
    given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    found = find_inputs([os.fspath(each) for each in given], [ids] if isinstance(ids, str) else ids)
    model_file = None if model is None else Path(os.path.expanduser(model))
    sources = [*found.files.values(), *filter(None, [model_file])]
    target, is_table, suffixes = planned_output(out, formats, sources)
    names = [name.strip() for name in chains.split(",")] if isinstance(chains, str) else chains
    task = _Task(_sent(model_file), context, names, b_column, suffixes)
    if target and not is_table:
        target.mkdir(parents=True, exist_ok=True)
    taken, failures = set(map(os.path.realpath, sources)), list(found.problems)
    proteins: list[Predicted] = []

    with ExitStack() as stack:
        may_start = workers is not None or len(found.files) > _FEW
        cluster = stack.enter_context(Workers(client, workers, progress, may_start=may_start))
        table = None
        for (name, path), outcome in _in_order(task, found.files, cluster):
            try:
                if isinstance(outcome, str):
                    raise InputError(outcome)
                summary, contents = outcome
                if target and is_table:
                    table = table or stack.enter_context(replacing(target))
                    table.write(contents[0].partition(b"\n")[2] if proteins else contents[0])
                elif target:
                    _write(
                        {target / (name + s): c for s, c in zip(suffixes, contents, strict=True)},
                        taken,
                    )
            except WhlError as error:
                failures.append(Problem(name, str(path), str(error)))
            else:
                proteins.append(summary)
    return PredictReport(
        path=str(target) if target and proteins else None,
        predicted=len(proteins),
        failed=len(failures),
        proteins=proteins,
        failures=failures,
    )


def planned_output(
    out: PathLike | None, formats: Sequence[str] | None, sources: Sequence[PathLike]
) -> tuple[Path | None, bool, list[str]]:
    """Where to write, whether that is one table, and the suffix of each file of a protein."""
    kinds = [formats] if isinstance(formats, str) else formats or ["csv"]
    suffixes = list(dict.fromkeys(f".{kind.lower().lstrip('.')}" for kind in kinds))
    if unknown := [suffix for suffix in suffixes if suffix not in (*OUTPUTS, *PICTURES)]:
        raise ParameterError(f"there is no format {unknown[0][1:]!r}")
    name = "" if out is None else os.path.expanduser(out)
    ending = "" if os.path.isdir(name) else os.path.splitext(name)[1].lower()
    if formats and (out is None or (ending == ".csv" and suffixes != [".csv"])):
        raise ParameterError(
            "--format and --plot write a file for each protein, so --out must be a folder"
        )
    if out is None:
        return None, False, []
    if ending == ".csv":
        return checked_target(out, "", sources), True, suffixes
    if re.fullmatch(r"\.[a-z][a-z0-9]*", ending) or "://" in name or os.path.isfile(name):
        raise ParameterError(
            f"{name}: the output of many structures is a .csv file or a local folder; end the "
            "name with / if it is meant as a folder"
        )
    return Path(os.path.abspath(name)), False, suffixes


def _write(contents: dict[Path, bytes], inputs: set[str]) -> None:
    for path in contents:
        if os.path.realpath(path) in inputs:
            raise ParameterError(f"{path} is an input, which is never overwritten")
    for path, content in contents.items():
        with replacing(checked_target(path)) as file:
            file.write(content)


def _sent(model: Path | None) -> tuple[bytes, Path] | None:
    """A user's model as it travels to the workers, once it is known to be sound."""
    if model is None:
        return None
    with naming(model):
        content = read_bytes(model)
    _received(content, model)
    return content, model


@lru_cache(maxsize=1)
def _received(content: bytes, path: Path) -> Model:
    return decode_model(content, path)


#: A protein's summary and the content of its files, or one line on why it failed.
_Outcome = tuple[Predicted, list[bytes]] | str


@dataclass(frozen=True)
class _Task:
    model: tuple[bytes, Path] | None
    context: str | None
    chains: Sequence[str] | None
    b_column: str
    suffixes: Sequence[str]

    def __call__(self, item: tuple[Path, bytes | str]) -> _Outcome:
        """`item` has a file's content, or why it could not be read."""
        path, content = item
        if isinstance(content, str):
            return content
        try:
            structure = parse_structure(content, path, self.chains, self.b_column)
            model = _received(*self.model) if self.model else shipped_network()
            result = prediction_of(structure, model, self.context, no_progress)
            contents = [encoded(result, structure, suffix) for suffix in self.suffixes]
            return Predicted.of(result), contents
        except ModuleNotFoundError:
            raise  # The installation's fault, which would fail every file.
        except Exception as error:  # Not even a bug may cost the other files.
            cause = str(error) if isinstance(error, WhlError) else repr(error)
            return cause if cause.startswith(str(path)) else f"{path}: {cause}"


def _in_order(
    task: _Task, files: dict[str, Path], cluster: Workers
) -> Iterator[tuple[tuple[str, Path], _Outcome]]:
    """Each file with its outcome. Only those that overtake an earlier one wait in memory."""
    items = ((path, _content(path)) for path in files.values())
    results: Iterator[tuple[tuple[Path, bytes | str], _Outcome | None]]
    if files and (client := cluster.client()):
        from whl_dask.jobs.tasks import map_surviving

        results = map_surviving(client, "predict", task, items, cluster.needs)
    else:
        results = ((item, task(item)) for item in items)
    waiting, ready = list(files.items())[::-1], {}
    cluster.progress("Predicting", 0, len(files))
    for done, ((path, _), outcome) in enumerate(results, 1):
        ready[path] = outcome or f"{path}: workers kept dying on it, perhaps for lack of memory"
        cluster.progress("Predicting", done, len(files))
        while waiting and waiting[-1][1] in ready:
            yield waiting[-1], ready.pop(waiting.pop()[1])


def _content(path: Path) -> bytes | str:
    try:
        with naming(path):
            return read_bytes(path)
    except InputError as error:
        return str(error)
