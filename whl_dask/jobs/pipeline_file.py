"""Read a pipeline file: check it, explain what is wrong with it, and resolve its paths."""

import codecs
import json
import os
import tomllib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from whl_dask.errors import InputError, ParameterError
from whl_dask.files.inputs import read_ids
from whl_dask.files.text import naming, read_bytes
from whl_dask.jobs.fetch.archives import checked_id, split_ids
from whl_dask.jobs.pipeline_model import (
    EXCLUSIVE,
    SOURCES,
    CvSection,
    PipelineFile,
    TrainSection,
    pipeline_schema,
)
from whl_dask.learn.network.recipe import settings_of
from whl_dask.learn.settings import Settings

_KINDS = {
    "string": "text in quotes",
    "integer": "a whole number",
    "number": "a number",
    "boolean": "true or false",
    "array": "a list in square brackets",
}


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    """A checked pipeline file, with absolute paths. The attributes are named after its keys.

    `parameters` has only those that the file gives, and `ids` holds what ``ids_file`` lists.
    `cv` has one entry for each seed and number of modes, and `cv_sections` the section of each.
    `fetch_into` is None unless the ids are to be downloaded, and is then the only one of `paths`.
    `train` has the arguments of `train` that the file gives.
    """

    path: Path
    store: str
    paths: list[str]
    ids: list[str] | None
    chains: list[str] | None
    tables: list[str]
    prune: bool
    parameters: dict[str, Any]
    workers: int | None
    scheduler: str | None
    cv: list[Settings]
    cv_sections: list[int]
    features: list[str] | None = None
    drop_features: list[str] = field(default_factory=list)
    quick: bool = False
    fetch_into: str | None = None
    b_column: str = "auto"
    train: dict[str, Any] | None = None


def load_pipeline(path: str | os.PathLike[str]) -> Pipeline:
    """Read and check a pipeline file. Touches neither the store nor a cluster.

    Raises
    ------
    InputError
        With the file, the key, and the near key or value where there is one.
    """
    file = Path(os.path.realpath(os.path.expanduser(path)))

    def resolve(name: str) -> str:
        try:
            os.fsencode(name)
        except UnicodeEncodeError:
            raise InputError(f"this locale cannot spell {name!a}: use a UTF-8 locale") from None
        return os.path.normpath(file.parent / os.path.expanduser(name))

    with naming(os.fspath(path)):
        model = _validate(_parse(read_bytes(file)))
        inputs = model.inputs
        jobs = [_repeats(number, job, resolve) for number, job in enumerate(model.cv)]
        ids = read_ids(resolve(inputs.ids_file)) if inputs.ids_file else inputs.ids
        if not inputs.paths:
            if "://" in inputs.fetch_into:
                raise InputError("inputs.fetch_into must be a local folder, not a URL")
            with naming("inputs.ids_file" if inputs.ids_file else "inputs.ids"):
                ids = _to_fetch(ids or [])
        return Pipeline(
            path=file,
            store=model.store if "://" in model.store else resolve(model.store),
            paths=list(dict.fromkeys(map(resolve, inputs.paths or [inputs.fetch_into]))),
            fetch_into=None if inputs.paths else resolve(inputs.fetch_into),
            ids=ids,
            chains=inputs.chains,
            b_column=inputs.b_column,
            tables=list(dict.fromkeys(map(resolve, inputs.tables or ()))),
            prune=inputs.prune,
            quick=inputs.quick,
            features=model.features,
            drop_features=model.drop_features or [],
            parameters=model.parameters.model_dump(exclude_unset=True),
            workers=model.cluster.workers,
            scheduler=model.cluster.scheduler,
            train=_training(model.train, resolve) if model.train else None,
            cv=[settings for repeats in jobs for settings in repeats],
            cv_sections=[number for number, repeats in enumerate(jobs) for _ in repeats],
        )


def _to_fetch(ids: list[str]) -> list[str]:
    """A malformed id stops the run, or a slip in the list would prune the protein it stood for."""
    try:
        return list(dict.fromkeys(map(checked_id, split_ids(ids))))
    except InputError as error:
        raise InputError(f"{error}; without inputs.paths, the ids are downloaded") from None


def _repeats(number: int, job: CvSection, resolve: Callable[[str], str]) -> list[Settings]:
    """The cross-validations that one section stands for."""
    name, keys = key_name(["cv", number]), job.model_dump(exclude={"seeds", "sweep"})
    for one, many in (("seed", "seeds"), ("modes", "sweep")):
        if {one, many} <= job.model_fields_set:
            raise InputError(f"give {name}.{one} or {name}.{many}, not both")
    keys["clusters"] = keys["clusters"] and resolve(keys["clusters"])
    repeats = product(job.seeds or [keys["seed"]], job.sweep or [keys["modes"]])
    try:
        return [replace(settings_of(**keys), seed=seed, modes=modes) for seed, modes in repeats]
    except ParameterError as error:
        raise InputError(f"{name}: {error}") from None


def _training(section: TrainSection, resolve: Callable[[str], str]) -> dict[str, Any]:
    keys = section.model_dump(exclude_unset=True)
    if section.model != "network" and (own := keys.keys() - {"out", "model", "seed", "spectra"}):
        raise InputError(f'train.{min(own)} is for train.model = "network" only')
    return keys | {name: resolve(keys[name]) for name in ("out", "clusters") if name in keys}


def _parse(raw: bytes) -> dict[str, Any]:
    """TOML is UTF-8. What a byte-order mark declares is read too, but no code page is guessed."""
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8: save the file as UTF-8") from None
    if "\0" in text:
        raise InputError("this is not UTF-8 text: save the file as UTF-8")
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "\\" in text:
            hint = "; put a path with backslashes in single quotes"
        elif any(quote in text for quote in "“”‘’"):
            hint = "; quotes must be straight, not curly"
        elif "\xa0" in text:
            hint = "; the file has no-break spaces"
        raise InputError(f"not valid TOML: {error}{hint}") from None


def _validate(document: dict[str, Any]) -> PipelineFile:
    try:
        model = PipelineFile.model_validate(document)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the better clue.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(_explain(faults[0])) from None
    for section, pairs in EXCLUSIVE.items():
        for one, other in pairs:
            if {one, other} <= document.get(section, {}).keys():
                raise InputError(f"give {section}.{one} or {section}.{other}, not both")
    if document["inputs"].keys().isdisjoint(SOURCES):
        raise InputError(
            "the key inputs.paths is missing; to download, give inputs.ids or inputs.ids_file"
        )
    return model


def _explain(fault: ErrorDetails) -> str:
    place, kind, value = fault["loc"], fault["type"], fault["input"]
    key = key_name(place)
    if kind == "extra_forbidden":
        return f"unknown key {key}; {_advice_on_key(place)}"
    if kind == "missing":
        return f"the key {key} is missing"
    rule = _rule(place)
    shown = "a table" if isinstance(value, dict) else _show(value)
    if kind == "literal_error":
        choices = rule.get("enum") or [rule["const"]]
        near = _nearest(str(value), choices)
        advice = f"; did you mean {_show(near)}?" if near else ""
        return f"{key} must be {' or '.join(map(_show, choices))}, not {shown}{advice}"
    if kind.endswith("_type"):
        if rule["type"] == "object" or rule.get("items", {}).get("$ref"):
            return f"{key} must be a section that starts with {_header(str(place[0]))}"
        return f"{key} must be {_KINDS[rule['type']]}, not {shown}"
    if kind.endswith("too_short"):
        return f"{key} must not be empty"
    if kind == "string_pattern_mismatch":
        return f"{key} has a control character; put a path with backslashes in single quotes"
    return f"{key} {fault['msg'].replace('Input should', 'must')}, not {shown}"


def _advice_on_key(place: Sequence[int | str]) -> str:
    name = str(place[-1])
    siblings = list(_rule(place[:-1])["properties"])
    sections = {key: _rule([key, 0] if key == "cv" else [key]) for key in PipelineFile.model_fields}
    homes = [f"under {_header(k)}" for k, r in sections.items() if name in r.get("properties", ())]
    if name in sections:
        homes.append("at the top, before any section")
    near = _nearest(name, siblings, cutoff=0.85 if homes else 0.6)
    if near:
        return f"did you mean {near}?"
    if homes:
        return f"it belongs {' or '.join(homes)}"
    return f"the keys here are {', '.join(siblings)}"


def key_name(place: Iterable[int | str]) -> str:
    """Such as ``cv[2].folds``. Lists count from 1."""
    steps = (f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in place)
    return "".join(steps).removeprefix(".")


def _rule(place: Iterable[int | str]) -> dict[str, Any]:
    """The part of the JSON Schema that describes a key."""
    rule = schema = pipeline_schema()
    for step in place:
        rule = rule["items"] if isinstance(step, int) else rule["properties"][step]
        if "$ref" in rule:
            rule = schema["$defs"][rule["$ref"].rpartition("/")[2]]
    return rule


def _header(section: str) -> str:
    return f"[[{section}]]" if _rule([section])["type"] == "array" else f"[{section}]"


def _nearest(word: str, choices: Sequence[str], cutoff: float = 0.6) -> str | None:
    return next(iter(get_close_matches(word.lower(), choices, n=1, cutoff=cutoff)), None)


def _show(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 60 else f"{text[:59]}…"
