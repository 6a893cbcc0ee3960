"""A model as JSON, plain or gzipped. Loading one runs no code."""

import gzip
import json
import os
from functools import cache
from pathlib import Path
from typing import TypeAlias

from pydantic import ValidationError

from whl_dask.errors import InputError, ParameterError
from whl_dask.features.whl.parameters import Parameters
from whl_dask.files.text import decode, naming, read_bytes
from whl_dask.learn.network.model import NETWORK_FORMAT, Network
from whl_dask.learn.predictor import MODEL_FORMAT, Predictor

Model: TypeAlias = Predictor | Network

SHIPPED = Path(__file__).with_name("flexibility.json.gz")


def encode_model(model: Model, *, compress: bool) -> bytes:
    """The content of a model's file."""
    text = model.model_dump_json().encode() + b"\n"
    return gzip.compress(text, mtime=0) if compress else text


def load_model(path: str | os.PathLike[str] | None = None) -> Model:
    """Read a model; by default the one that comes with the package."""
    if path is None:
        return shipped_network()
    file = Path(os.path.expanduser(path))
    with naming(file):
        content = read_bytes(file)
    return decode_model(content, file)


@cache
def shipped_network() -> Network:
    """The model that comes with the package, read once."""
    model = load_model(SHIPPED)
    assert isinstance(model, Network)
    return model


def decode_model(content: bytes, file: Path) -> Model:
    """The model in the content of a file. Raises InputError."""
    with naming(file):
        text = decode(content)
        try:
            document = json.loads(text)
        except (ValueError, RecursionError):
            raise InputError("this is not a whl-dask model, or it is cut off") from None
        if not isinstance(document, dict) or document.get("format") != "whl-dask-model":
            raise InputError("this is not a whl-dask model")
        if (version := document.get("format_version")) not in (MODEL_FORMAT, NETWORK_FORMAT):
            raise InputError(
                f"the model has format {version}, and this release reads {MODEL_FORMAT} and "
                f"{NETWORK_FORMAT}: upgrade whl-dask"
            )
        try:
            if version == NETWORK_FORMAT:
                network = Network.model_validate(document)
                network.sets("crystal")
                return network
            model = Predictor.model_validate(document)
            Parameters(**model.parameters)  # type: ignore[arg-type]
        except ValidationError as error:
            first = error.errors()[0]
            cause = ": ".join([*map(str, first["loc"]), first["msg"]])
            raise InputError(f"the model is damaged ({cause})") from None
        except (TypeError, ValueError, ParameterError) as error:
            raise InputError(f"the model's parameters cannot be used ({error})") from None
        return model
