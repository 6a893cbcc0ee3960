"""What a pipeline file may say. ``python -m whl_dask.jobs.pipeline_model`` prints its schema."""

import json
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, create_model
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from whl_dask.features.whl.parameters import MASSES, TOLERANCES, Parameters
from whl_dask.learn.settings import LEVELS, MAX_SEED, MODELS, ROWS, NetworkSettings

#: No control characters, which in TOML are what becomes of a Windows path in double quotes.
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00-\x1f]*$")]
Texts = Annotated[list[Text], Field(min_length=1)]


class Section(BaseModel):
    """A TOML table. It has no unknown keys, and no value is converted to another type."""

    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class InputsSection(Section):
    """The structure files, or the ids of those to download."""

    paths: Texts | None = None
    """Structure files, folders and globs."""
    ids: Texts | None = None
    """Keep only these proteins, in this order. Without `paths`, they are downloaded."""
    ids_file: Text | None = None
    """A file that lists the ids instead."""
    fetch_into: Text = "fetched"
    """The folder for downloads, when there are no `paths`."""
    chains: Texts | None = None
    """Keep only these chains."""
    b_column: Literal["auto", "b-factor", "plddt"] = "auto"
    """What the B column holds. By default, each file's header and values decide."""
    tables: Texts | None = None
    """Per-residue tables to attach: CSV files, or folders with one for each protein."""
    prune: bool = False
    """Drop stored proteins whose files are gone or unreadable."""
    quick: bool = False
    """Trust the sizes and times of files, and do not check the store for damage."""


class ClusterSection(Section):
    """Where the work runs. By default, on one process per core of this machine."""

    workers: Annotated[int, Field(ge=1)] | None = None
    """Processes to start on this machine."""
    scheduler: Text | None = None
    """The address of a running Dask scheduler to use instead."""


Seed = Annotated[int, Field(ge=0, le=MAX_SEED)]
Count = Annotated[int, Field(ge=1)]


class Repeats(Section):
    """Keys that turn one cross-validation into several."""

    seeds: Annotated[list[Seed], Field(min_length=1)] | None = None
    """Run it with each of these seeds."""
    sweep: Annotated[list[Count], Field(min_length=1)] | None = None
    """Run it with each of these numbers of modes."""


def _mirror(name: str, of: type, description: str, base: type[Section], **types: Any) -> Any:
    """A section with the fields and defaults of a dataclass, so that the two cannot drift."""
    positive = Annotated[float, Field(gt=0)]
    keys: dict[str, Any] = {
        field.name: (
            types.get(field.name, positive if field.type is float else field.type),
            field.default,
        )
        for field in fields(of)
    }
    return create_model(name, __base__=base, __doc__=description, **keys)


if TYPE_CHECKING:
    ParametersSection = Section
    CvSection = Repeats
else:
    ParametersSection = _mirror(
        "ParametersSection",
        Parameters,
        "The parameters of the spectra. On an existing store, those left out are the store's own.",
        Section,
        modes=Annotated[int, Field(ge=1)],
        mass=Literal[MASSES],
        solver=Literal[tuple(TOLERANCES)],
        isovalue=Annotated[float, Field(lt=0)],
    )
    CvSection = _mirror(
        "CvSection",
        NetworkSettings,
        "One cross-validation, with the options of `whl-dask cv`.",
        Repeats,
        features=Text,
        level=Literal[LEVELS],
        modes=Annotated[int, Field(ge=0)] | None,
        model=Literal[MODELS],
        folds=Annotated[int, Field(ge=2)],
        seed=Seed,
        rows=Literal[ROWS],
        label=Text,
        epochs=Count | None,
    )


class TrainSection(Section):
    """A model to train after the cross-validations, with the options of `whl-dask train`."""

    out: Text
    """The model's file."""
    model: Literal["predictor", "network"] = "predictor"
    """The small predictor, or the graph network, which alone takes the keys after `spectra`."""
    seed: Seed = 0
    spectra: bool = True
    """Whether the predictor tries the spectra as inputs."""
    label: Text = "b_factor"
    """The variable to learn."""
    clusters: Text | None = None
    """A CSV file of protein_id and cluster."""
    folds: Annotated[int, Field(ge=2)] | None = None
    epochs: Count | None = None


class PipelineFile(Section):
    """A file for `whl-dask run`. Paths are relative to it."""

    store: Text
    """A folder or an fsspec URL."""
    features: Texts | None = None
    """Feature sets, as for `build --features`. Modules are also looked for beside this file."""
    drop_features: Texts | None = None
    """Feature sets to take out of the store, if it has them."""
    inputs: InputsSection
    parameters: ParametersSection = Field(default_factory=ParametersSection)
    cluster: ClusterSection = Field(default_factory=ClusterSection)
    cv: list[CvSection] = Field(default_factory=list)
    """The cross-validations to run, in order, once the store is up to date."""
    train: TrainSection | None = None


class _ForToml(GenerateJsonSchema):
    """TOML has no null: an optional key is left out."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        return {k: v for k, v in super().default_schema(schema).items() if v is not None}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


#: The pairs of keys of which a section may have only one.
EXCLUSIVE = {
    "inputs": [("ids", "ids_file"), ("paths", "fetch_into")],
    "cluster": [("workers", "scheduler")],
}
#: The keys of which ``[inputs]`` needs at least one.
SOURCES = ("paths", "ids", "ids_file")


def pipeline_schema() -> dict[str, Any]:
    """The JSON Schema of a pipeline file."""
    schema = PipelineFile.model_json_schema(schema_generator=_ForToml)
    for section, pairs in EXCLUSIVE.items():
        schema["properties"][section]["not"] = {"anyOf": [{"required": list(p)} for p in pairs]}
    schema["properties"]["inputs"]["anyOf"] = [{"required": [key]} for key in SOURCES]
    return {"$schema": _ForToml.schema_dialect} | schema | {"title": "whl-dask pipeline"}


if __name__ == "__main__":
    print(json.dumps(pipeline_schema(), indent=2))
