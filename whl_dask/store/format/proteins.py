"""What a version records of each protein: its file, and the parts that hold its values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Annotated

from pydantic import Field

from whl_dask.features.registry import ATTACHED

#: The folder of the parts that hold labels, positions and B-factors.
BASE_FOLDER = "atoms"


@dataclass(frozen=True)
class Held:
    """One feature set's values for one protein.

    Attributes
    ----------
    part
        ``FOLDER/KEY``.
    optional
        Those of the set's optional variables that this protein has.
    facts, note
        As the set returned them.
    """

    part: Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*/[0-9a-f]{32}$")]
    optional: tuple[str, ...] = ()
    facts: dict[str, float] = field(default_factory=dict)
    note: str = ""

    @property
    def is_merged(self) -> bool:
        """For a set that replaces or is replaced: whether its part mixes the values of both."""
        return self.part.startswith(f"{BASE_FOLDER}/")


@dataclass(frozen=True, kw_only=True)
class Protein:
    """One row of the table of proteins, wherever its atoms fall in the table of atoms.

    Attributes
    ----------
    labels_key
        A hash of its residues' labels. Empty for a protein that format 1 stored.
    notes
        What the reader left out or assumed, each on one line.
    sets
        Its values, by the name of their feature set.
    lacking
        The sets that failed for it, so that it has fill values in their place.
    """

    protein_id: str
    atoms: int
    source: str
    content_hash: str
    atoms_key: Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
    reading_key: str = ""
    labels_key: str = ""
    method: str = ""
    resolution: float | None = None
    r_value: float | None = None
    b_factor_note: str = ""
    notes: tuple[str, ...] = ()
    sets: dict[str, Held] = field(default_factory=dict)
    lacking: tuple[str, ...] = ()

    @property
    def base(self) -> str:
        """The part that holds its labels, positions and B-factors."""
        return f"{BASE_FOLDER}/{self.atoms_key}"

    @property
    def parts(self) -> list[str]:
        """All its parts. Several sets may share one."""
        return list(dict.fromkeys([self.base, *(held.part for held in self.sets.values())]))

    def note(self, name: str) -> str:
        """What a set said of this protein, if anything."""
        return self.sets[name].note if name in self.sets else ""

    @property
    def structure_notes(self) -> list[str]:
        """What the reader and the sets assumed of its structure. Tables are reported apart."""
        of_sets = (held.note for name, held in self.sets.items() if name != ATTACHED)
        return list(
            dict.fromkeys([*self.notes, *(n for note in of_sets for n in note.splitlines())])
        )


def row_starts(proteins: Sequence[Protein]) -> list[int]:
    """Each protein's first row, and then the number of rows."""
    return list(accumulate((protein.atoms for protein in proteins), initial=0))


def changes(
    before: Sequence[Protein], after: Sequence[Protein]
) -> tuple[list[str], list[str], list[str]]:
    """The ids that were added, changed and removed."""
    old = {protein.protein_id: protein for protein in before}
    new = {protein.protein_id: protein for protein in after}
    return (
        [name for name in new if name not in old],
        [name for name in new if name in old and new[name] != old[name]],
        [name for name in old if name not in new],
    )
