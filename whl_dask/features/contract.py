"""What every feature set is, whether it is built in or a user's."""

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from numbers import Real
from pathlib import Path
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import ParameterError
from whl_dask.features.aspects import ASPECTS, digests
from whl_dask.features.variables import Columns, Variable, check_name, is_whole
from whl_dask.structure.model import Structure

#: Parameters by name. They are JSON values, so that a store can record them.
Scalars: TypeAlias = dict[str, bool | int | float | str | None]


@dataclass(frozen=True, eq=False)
class Values:
    """What a set gives for one protein.

    Attributes
    ----------
    columns
        One row for each residue. In a masked row, the value of the replaced set stays.
    facts
        Numbers that take the place of those from the file's header, such as ``resolution``.
    note
        What was left out, assumed or did not fit, with a line for each thing.
    """

    columns: Columns
    facts: dict[str, float] = field(default_factory=dict)
    note: str = ""


@dataclass(frozen=True)
class Attachment:
    """What an input beside the structure files holds for one protein, and a hash of that."""

    path: Path
    fingerprint: str
    content: Any


class Attachments(Protocol):
    """A file or folder that the client opens for a set, since workers may not see it."""

    def find(self, protein_id: str) -> Attachment:
        """What there is for a protein. Faults in it are for the set to raise."""

    def unused(self, protein_ids: Iterable[str]) -> dict[str, str]:
        """A note for each id that it has content for and that is not among these."""


@dataclass(frozen=True)
class Audit:
    """A slower and more accurate way to compute one vector variable, for ``verify --sample``.

    Attributes
    ----------
    compute
        Called with a structure, the indices of some residues and the parameters.
    tolerance
        Gives the largest relative error that some parameters allow in the stored values.
    own_tolerance
        The largest relative error of `compute` itself.
    """

    variable: str
    compute: Callable[..., NDArray[np.float64]]
    tolerance: Callable[[Scalars], float]
    own_tolerance: float


@dataclass(frozen=True, kw_only=True, eq=False)
class FeatureSet:
    """A named group of variables, and the way to compute them from a structure.

    Get one from the decorator `feature_set`. Calling it calls the decorated function. Of its
    attributes, `name`, `revision`, `description`, `variables`, `parameters` and `reads` are public.
    """

    name: str
    revision: int
    description: str
    variables: Mapping[str, Variable]
    #: Called with a structure and the parameters, or with a `prepare` result and a block.
    compute: Callable[..., Any]
    parameters: Scalars = field(default_factory=dict)
    #: The aspects of a structure that it sees. They alone enter its cache key.
    reads: tuple[str, ...] = tuple(ASPECTS)

    #: For a set that works in blocks: called with a structure and the parameters, once.
    prepare: Callable[..., Any] | None = None
    #: Splits so many residues into the blocks of one task each.
    blocks: Callable[[int], list[range]] | None = None

    #: The name that it was defined with. Any other `name` prefixes its variables.
    own_name: str = ""
    #: Where it was defined, which tells apart two sets of one name.
    origin: str = ""
    #: What finds it again: a built-in's name, an entry point's, or ``module:function``.
    source: str = ""
    #: A hash of a user's declarations, so that changing them is like a new revision.
    declarations: str = ""
    #: The folder of its parts in a store.
    folder: str = ""
    #: The parameters that were asked for, as opposed to defaults.
    given: Scalars = field(default_factory=dict)

    #: Validates the parameters, and returns them in their normal form.
    check: Callable[[Scalars], Scalars] | None = None
    #: Replaces the usual cache key. Called with the set and a structure.
    make_key: Callable[["FeatureSet", Structure], str] | None = None
    audit: Audit | None = None
    #: Opens a path that a build attaches. `compute` then also gets the protein's attachments.
    attach: Callable[[Path], Attachments] | None = None
    #: Variables that only some proteins have, by name or by a pattern such as ``user_*``.
    optional: Mapping[str, Variable] = field(default_factory=dict)
    #: The built-in set whose variables of the same name it may replace.
    replaces: str = ""

    def __post_init__(self) -> None:
        for attribute in ("own_name", "origin", "source", "folder"):
            if not getattr(self, attribute):
                object.__setattr__(self, attribute, self.name)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.compute(*arguments, **({} if self.prepare else self.given) | keywords)

    def __repr__(self) -> str:
        return f"<feature set {self.name}, revision {self.revision}: {', '.join(self.variables)}>"

    def using(self, /, **parameters: Any) -> Self:
        """The same set with other values for some of its parameters."""
        for name in parameters:
            if name not in self.parameters:
                known = f"its parameters are {', '.join(self.parameters)}"
                raise ParameterError(
                    f"the feature set {self.name!r} has no parameter {name!r}; "
                    f"{known if self.parameters else 'it has none'}"
                )
        if self.check:
            merged = self.check(self.parameters | parameters)
        else:
            merged = self.parameters | {
                name: _like(self.parameters[name], name, value)
                for name, value in parameters.items()
            }
        given = {name: merged[name] for name in (*self.given, *parameters)}
        return replace(self, parameters=merged, given=given)

    def named(self, name: str) -> Self:
        """The same set under another name, which then prefixes its variables in a store."""
        check_name(name, "feature set")
        if self.attach and name != self.name:
            raise ParameterError(f"the feature set {self.name!r} cannot take another name")
        return replace(self, name=name)

    @property
    def prefix(self) -> str:
        """What is put before the names of its variables in a store."""
        return prefix_of(self)

    @property
    def signature(self) -> str:
        """A hash of all that decides its values, apart from the structure."""
        return signature_of(self)

    def key(self, structure: Structure, attached: Sequence[Attachment] = ()) -> str:
        """The cache key of its values for one protein."""
        if self.make_key:
            return self.make_key(self, structure)
        # Two functions can have one origin, as those that a factory makes do, but they cannot
        # have one name in a store. Not every aspect tells the number of residues.
        known = [self.name, self.signature, len(structure.positions)]
        return short_hash([*known, digests(structure, self.reads), fingerprints(attached)])

    def variable(self, name: str) -> Variable | None:
        """The declaration of a variable, with the length that a parameter gives it filled in."""
        patterns = (v for pattern, v in self.optional.items() if fnmatchcase(name, pattern))
        found = self.variables.get(name) or next(patterns, None)
        if found and found.shape and isinstance(parameter := found.shape[0], str):
            if not is_whole(length := self.parameters.get(parameter)) or int(length or 0) < 1:
                raise ParameterError(
                    f"the length of {name} is the parameter {parameter} of the feature set "
                    f"{self.name!r}, which must be a whole number from 1 up"
                )
            return replace(found, shape=(int(length or 0),))
        return found

    def declared(self, optional: Iterable[str] = ()) -> dict[str, Variable]:
        """Its variables and some of its optional ones, as `variable` gives them."""
        found = {name: self.variable(name) for name in (*self.variables, *optional)}
        return {name: variable for name, variable in found.items() if variable}


def prefix_of(described: Any) -> str:
    """The `FeatureSet.prefix` of a set, or of a store's record of one."""
    return "" if described.name == described.own_name else f"{described.name}_"


def signature_of(described: Any) -> str:
    """The `FeatureSet.signature` of a set, or of a store's record of one."""
    names = ("origin", "revision", "parameters", "reads", "declarations")
    return short_hash([getattr(described, name) for name in names])


def fingerprints(attached: Sequence[Attachment]) -> list[list[str]]:
    """What decides a protein's attachments, as JSON values."""
    return [[each.path.name, each.fingerprint] for each in attached]


def short_hash(document: Any) -> str:
    """128 bits of the SHA-256 of a JSON value, in hexadecimal."""
    return hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()[:32]


def is_scalar(value: object) -> bool:
    """Whether a value can be a parameter."""
    if isinstance(value, Real):
        return math.isfinite(value)
    return value is None or isinstance(value, str | np.bool_)


def plain(value: Any) -> Any:
    """A scalar of NumPy as Python's, which JSON can hold."""
    return value.item() if isinstance(value, np.generic) else value


def _like(model: object, name: str, value: Any) -> Any:
    """A value of the kind of `model`. 8 and 8.0 must give one cache key."""
    value = plain(value)
    kinds = {bool: "True or False", int: "a number", float: "a number", str: "text"}
    wanted = kinds.get(type(model))
    if not is_scalar(value) or (wanted and value is not None and kinds.get(type(value)) != wanted):
        raise ParameterError(f"{name} must be {wanted or 'a number or text'}, not {value!r}")
    if wanted == "a number" and value is not None:
        return int(value) if isinstance(model, int) and value == int(value) else float(value)
    return value
