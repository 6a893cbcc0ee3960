"""The training of one fold, as steps from one checkpoint to the next."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from whl_dask.errors import WhlError
from whl_dask.learn.network.batches import batches
from whl_dask.learn.network.examples import Example, read
from whl_dask.learn.network.inputs import Singles, graph_of, view_of
from whl_dask.learn.network.model import Member, packed
from whl_dask.learn.network.recipe import VIEWS, Recipe, require_torch
from whl_dask.learn.network.survey import untrained_member
from whl_dask.store.query.selection import Table


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """A network after so many epochs, with the optimiser's moments."""

    epochs: int
    member: Member
    moments: dict[str, Singles]

    def encode(self) -> bytes:
        """The content of an ``.npz`` file."""
        file, member = io.BytesIO(), np.frombuffer(self.member.model_dump_json().encode(), np.uint8)
        arrays: dict[str, Any] = {"epochs": self.epochs, "member": member, **self.moments}
        np.savez(file, **arrays)
        return file.getvalue()

    @classmethod
    def decode(cls, content: bytes) -> "Checkpoint | None":
        """What `encode` was given, or None if the content is damaged."""
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                arrays = dict(file)
            member = Member.model_validate_json(arrays.pop("member").tobytes())
            return cls(int(arrays.pop("epochs")), member, arrays)
        except Exception:  # An altered zip file raises much besides BadZipFile.
            return None


@dataclass(frozen=True)
class Course:
    """What the folds of one training share. Each step depends on this and its checkpoint alone."""

    table: Table
    label: str
    examples: Sequence[Example]
    recipe: Recipe
    seed: int

    def advance(self, fold: int, before: Checkpoint | None) -> Checkpoint:
        """Survey the proteins outside a fold, or train on them for one more epoch."""
        require_torch()
        seen = [example for example in self.examples if example.fold != fold]
        random = np.random.default_rng([self.seed, fold, before.epochs + 1 if before else 0])
        if before is None:
            proteins = read(self.table, self.label, seen)
            return Checkpoint(0, untrained_member(proteins, self.recipe, random), {})
        from whl_dask.learn.network.fitting import run_epoch

        member, epochs = before.member, before.epochs + 1
        drawn = batches(self.table, self.label, seen, member.scaling, self.recipe, random)
        arrays, moments = run_epoch(
            member.arrays, before.moments, drawn, before.epochs, self.recipe
        )
        if not all(np.isfinite(values).all() for values in arrays.values()):
            raise WhlError(f"the training of fold {fold + 1} diverged: try another seed")
        trained = Member.model_validate(member.model_dump() | {"weights": packed(arrays)})
        return Checkpoint(epochs, trained, moments if epochs < self.recipe.epochs else {})

    def held_out(self, fold: int, member: Member, views: Sequence[str]) -> dict[Example, Singles]:
        """Each protein of a fold with its `Estimate` in each view, shape (views, 4, residues)."""
        found, examples = {}, [example for example in self.examples if example.fold == fold]
        for example, protein in read(self.table, self.label, examples):
            possible = (view_of(protein, *VIEWS[view]) for view in views)
            each = [member.estimate(graph_of(protein, view), view, protein) for view in possible]
            found[example] = np.array(each, np.float32)
        return found
