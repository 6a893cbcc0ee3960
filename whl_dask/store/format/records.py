"""The JSON documents of a store. Readers ignore keys that they do not know."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar
from urllib.parse import quote_from_bytes, unquote_to_bytes

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from whl_dask.errors import StoreError
from whl_dask.features.contract import FeatureSet, Scalars, prefix_of, signature_of
from whl_dask.features.variables import NAME_PATTERN, Variable
from whl_dask.store.format.location import Location, UnreadableError, describe_loss
from whl_dask.store.format.proteins import Protein

#: Increment only for a change that an older release would misread.
FORMAT_VERSION = 2

Name = Annotated[str, Field(pattern=NAME_PATTERN)]


class Record(BaseModel):
    """A document that is read and written whole."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    def encode(self) -> bytes:
        """The document as it is stored."""
        return self.model_dump_json(indent=2).encode() + b"\n"


class Marker(Record):
    """store.json: says that a folder is a store. Written first."""

    format: Literal["whl-dask"]
    format_version: Annotated[int, Field(ge=1)]
    """A release refuses a number higher than it knows."""


class SetRecord(Record):
    """A feature set as data. It holds no code."""

    name: Name
    own_name: Name
    """The name that it was defined with. Any other name prefixes its variables."""
    source: str
    """What finds it again: a built-in's name, an entry point's, or module:function."""
    origin: str
    """Where it was defined."""
    revision: int
    description: str = ""
    parameters: Scalars = {}
    given: list[str] = []
    """The parameters that were asked for, as opposed to defaults."""
    reads: list[str]
    """The aspects of a structure that enter its cache keys."""
    declarations: str = ""
    """A hash of the types and shapes that a user declared."""
    folder: Name
    """The folder of its parts."""
    variables: dict[Name, Variable]
    """By the names that the set itself gives them."""
    optional: list[str] = []
    """Those of its variables that only some proteins have."""
    replaces: str = ""
    """The set whose variables of the same name it replaces."""

    @classmethod
    def of(cls, features: FeatureSet, optional: Iterable[str] = ()) -> Self:
        """The record of a set that has given some of its optional variables."""
        names = ("name", "own_name", "source", "origin", "revision", "description", "parameters")
        optional = sorted(optional)
        return cls(
            **{name: getattr(features, name) for name in names},
            reads=list(features.reads),
            declarations=features.declarations,
            folder=features.folder,
            replaces=features.replaces,
            given=sorted(features.given),
            variables=features.declared(optional),
            optional=optional,
        )

    @property
    def prefix(self) -> str:
        """What is put before the names of its variables."""
        return prefix_of(self)

    @property
    def signature(self) -> str:
        """A hash of all that decides its values, apart from the structure."""
        return signature_of(self)

    @property
    def stored_variables(self) -> dict[str, Variable]:
        """Its variables and their dimensions under the names that a version gives them."""
        prefix = self.prefix
        return {prefix + name: v.stored_as(name, prefix) for name, v in self.variables.items()}


def described_sets(records: Iterable[SetRecord]) -> dict[str, dict[str, Any]]:
    """What users are shown of some sets, by name, as JSON values."""
    shown = {"source", "revision", "parameters"}
    return {
        record.name: record.model_dump(include=shown) | {"variables": list(record.stored_variables)}
        for record in records
    }


class Provenance(Record):
    """What made a version. These are also attributes of its Zarr group."""

    format_version: int
    version: Annotated[int, Field(ge=1)]
    """Counts from 1, and is never used twice."""
    created: AwareDatetime
    package_version: str
    parameters: Scalars
    """Those of the spectra. Empty if the version has none."""
    method_revision: int | None = None
    """The revision of the spectra."""
    tolerance: float | None = None
    """The largest relative error that the solver allows in an eigenvalue."""


class Version(Provenance):
    """log/NUMBER.json: a version is published at the moment when this file appears."""

    feature_sets: list[SetRecord] = []
    """Absent in format 1."""
    path: Annotated[str, Field(pattern=r"^versions/[0-9]+-[0-9a-f]+$")]
    """The Zarr group, relative to the store."""
    checksums: Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
    """SHA-256 of the file PATH.sha256, which lists the SHA-256 of every file of the group."""
    proteins: int
    atoms: int
    chunk_rows: Annotated[int, Field(ge=1)]
    """The length of a chunk of the table of atoms."""
    variables: list[str]
    """The variables of the table of atoms."""
    added: list[str]
    """Ids that the version before did not have."""
    changed: list[str]
    """Ids whose rows or facts differ from the version before."""
    removed: list[str]
    """Ids that only the version before had."""
    repair: bool
    """Whether the version before was found damaged."""

    def feature_set(self, name: str) -> SetRecord | None:
        """The record of one of its sets, or None if it has no set of that name."""
        return next((record for record in self.feature_sets if record.name == name), None)


class Roster(Record):
    """PATH.proteins.json.gz: a version's proteins once more, so that damage cannot lose them."""

    path: str
    proteins: list[Protein]

    def encode(self) -> bytes:
        """Without indentation and defaults, since it grows with the store."""
        return self.model_dump_json(exclude_defaults=True).encode()


class Source(Record):
    """The inputs of one build."""

    paths: list[str]
    """Absolute files, folders and glob patterns."""
    ids: list[str] | None = None
    """The entries of the id list that narrowed them."""
    chains: list[str] | None = None
    b_column: str = "auto"
    """What the B column was declared to hold: auto, b-factor or plddt."""
    tables: list[str] | None = None
    """Absolute paths of the per-residue tables that are attached."""


class RecordedInputs(Record):
    """inputs.json: all that is needed to do the store's builds again."""

    parameters: Scalars
    """Those of the spectra."""
    feature_sets: list[SetRecord] | None = None
    """The sets that were asked for, published yet or not. Absent in format 1."""
    sources: list[Source]
    """Oldest first. Where two yield one file, the later decides how it is read, and its tables."""
    folders: list[str]
    """The folders that the sources name or lie in. A refresh stops if one is missing."""

    def ask_the_same(self, other: "RecordedInputs | None") -> bool:
        """Whether two records differ in no more than the wording of their sets."""

        def essence(inputs: RecordedInputs) -> object:
            sets = [(each.name, each.source, each.signature) for each in inputs.feature_sets or ()]
            return sets, inputs.sources, inputs.folders

        return other is not None and essence(self) == essence(other)


class Pending(Record):
    """pending.json: the parts of unpublished work, which `gc` must spare."""

    keys: list[str]
    unfinished: bool = False
    """A run was writing parts whose keys are not listed, so any new part may be its own."""


class Stamps(Record):
    """stamps.json.gz: what `refresh --quick` trusts. It can be deleted at any time."""

    files: dict[str, tuple[int, int, str]]
    """The size, the time of change in nanoseconds and the SHA-256 of each input file, by path."""


class Lease(Record):
    """leases/TOKEN.json: a writer's claim, which other hosts see too."""

    host: str
    machine: str = ""
    """Tells apart two machines or containers of one name. Empty where that is not known."""
    pid: int
    expires: AwareDatetime
    """Put off again and again for as long as the writer lives."""


def path_to_text(path: str | Path) -> str:
    """An absolute path as valid Unicode: itself, or a ``file://`` URL if it is not UTF-8."""
    raw = os.fsencode(path)
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return f"file://{quote_from_bytes(raw)}"


def text_to_path(text: str) -> str:
    """The inverse of `path_to_text`."""
    if text.startswith("file://"):
        return os.fsdecode(unquote_to_bytes(text.removeprefix("file://")))
    return os.fsdecode(text.encode())


R = TypeVar("R", bound=Record)


class DamagedRecordError(StoreError):
    """A document that is there but unusable, as opposed to a store that cannot be reached."""


def read_record(location: Location, name: str, kind: type[R]) -> R:
    """Read and check a document. Raises FileNotFoundError if it is absent."""
    try:
        return kind.model_validate_json(location.read(name))
    except UnreadableError as error:
        raise DamagedRecordError(f"{location.url(name)} {describe_loss(error)}") from error
    except ValidationError as error:
        first = error.errors()[0]
        cause = ": ".join([*map(str, first["loc"]), first["msg"]])
        raise DamagedRecordError(f"{location.url(name)} is damaged ({cause})") from error
