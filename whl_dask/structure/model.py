"""A structure as users and feature sets see it: its residues, all its atoms, and its crystal."""

import math
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import InputError, ParameterError
from whl_dask.files.text import naming
from whl_dask.structure.atoms import WATER, Atoms
from whl_dask.structure.records import Records
from whl_dask.structure.symmetry import Assembly, Cell, Operators

if TYPE_CHECKING:
    from whl_dask.structure.mates import Lattice

CONTEXTS = ("alone", "assembly", "crystal")
#: What a user can declare the B column to hold.
B_COLUMNS = ("auto", "b-factor", "plddt")


@dataclass(frozen=True, eq=False)
class Surroundings:
    """How to build the other copies, or why a context is not there."""

    lattice: "Lattice | None"
    no_crystal: str
    assembly: Assembly | None
    no_assembly: str


@dataclass(frozen=True, eq=False)
class FileRows:
    """A file as it was read: its bytes, and which records of which sections were kept."""

    content: bytes
    section: NDArray[np.intp]
    kept: NDArray[np.bool_]
    is_assembly: bool


@dataclass(frozen=True, eq=False)
class Structure:
    """A protein with one row for each amino-acid residue, in file order, and all its atoms.

    Attributes
    ----------
    positions : ndarray, shape (n, 3)
        Of the Cα atoms, in ångström, in the file's own frame.
    b_factors : ndarray, shape (n,)
        In Å²; NaN where the file holds no real B-factor.
    chain, insertion_code, residue_name : ndarray of str objects, shape (n,)
        The author's names; ``""`` where blank.
    residue_number : ndarray of int64, shape (n,)
        The author's numbers, which may be negative or repeated.
    protein_id : str
        The file's name without its structure and compression suffixes.
    b_factor_note : str or None
        Why some or all of `b_factors` are NaN.
    resolution, r_value : float
        In ångström, and the R value of the working set; NaN if unknown.
    method : str
        The experimental method in upper case, or ``""``.
    content_hash : str
        SHA-256 of the file's bytes as they are on disk, in hexadecimal.
    atoms : Atoms
        Every atom, in one conformer, with ligands, waters and hydrogens.
    cell : tuple of six floats, or None
        The file's a, b and c in ångström and α, β and γ in degrees, whether a crystal's or not.
    space_group : str
        As the file names it, or ``""``.
    ncs_operators : ndarray, shape (k, 4, 4)
        The non-crystallographic operators that the file lists, other than the identity.
    assemblies : tuple of Assembly
        The biological assemblies that the file describes.
    default_context : str
        ``"crystal"`` if the cell is that of a crystal and no chains were chosen, else ``"alone"``.
    notes : list of str
        A sentence on each thing that was left out or assumed.

    The other attributes are internal: the file, its records with every conformer, the rows of the
    Cα atoms among them, the residue of each record, and what builds the other copies.
    """

    positions: NDArray[np.float64]
    b_factors: NDArray[np.float64]
    chain: NDArray[np.object_]
    residue_number: NDArray[np.int64]
    insertion_code: NDArray[np.object_]
    residue_name: NDArray[np.object_]
    protein_id: str
    b_factor_note: str | None
    resolution: float
    r_value: float
    method: str
    content_hash: str
    atoms: Atoms
    cell: Cell | None
    space_group: str
    ncs_operators: Operators = field(repr=False)
    assemblies: tuple[Assembly, ...] = field(repr=False)
    default_context: str
    notes: list[str]
    path: Path = field(repr=False)
    file: FileRows = field(repr=False)
    records: Records = field(repr=False)
    alphas: NDArray[np.intp] = field(repr=False)
    owner: NDArray[np.intp] = field(repr=False)
    surroundings: Surroundings = field(repr=False)

    @property
    def contexts(self) -> tuple[str, ...]:
        """Those of ``"alone"``, ``"assembly"`` and ``"crystal"`` that the file gives."""
        given = True, self.surroundings.assembly, self.surroundings.lattice
        return tuple(name for name, is_given in zip(CONTEXTS, given, strict=True) if is_given)

    def atoms_in(
        self,
        context: str | None = None,
        reach: float = 14.0,
        *,
        waters: bool = False,
        hydrogens: bool = False,
    ) -> Atoms:
        """The structure's own atoms, followed by those of the copies around it.

        Parameters
        ----------
        context : {"alone", "assembly", "crystal"}, optional
            No copies, those of the first biological assembly, or the symmetry mates. By default,
            `default_context`.
        reach : float
            An atom of a copy is included if it is at most this many ångström from one of the own
            atoms that are returned. ``math.inf`` gives a whole assembly.
        waters, hydrogens : bool
            Whether to include these.

        Raises
        ------
        InputError
            If the file does not give that context. The message says why.
        """
        context = self.default_context if context is None else context
        if context not in CONTEXTS:
            raise ParameterError(f"context must be alone, assembly or crystal, not {context!r}")
        if (
            not isinstance(reach, Real)
            or not reach >= 0
            or (context, reach) == ("crystal", math.inf)
        ):
            raise ParameterError(f"reach must be a distance in ångström, not {reach!r}")
        is_water, is_hydrogen = self.atoms.kind == WATER, np.isin(self.atoms.element, ("H", "D"))
        # A residue's Cα is no hydrogen, whatever its element column says.
        is_hydrogen &= (self.atoms.name != "CA") | (self.atoms.residue < 0)
        own = self.atoms[(waters | ~is_water) & (hydrogens | ~is_hydrogen)]
        if context == "alone":
            return own
        # Imported here, because SciPy takes longer to load than a quick refresh takes.
        from whl_dask.structure.contexts import in_assembly, in_crystal

        around = self.surroundings
        # A feature set may not be shown the path.
        with naming(vars(self).get("path", "the structure")):
            if context == "crystal":
                if not around.lattice:
                    raise InputError(f"there is no crystal, because {around.no_crystal}")
                return in_crystal(own, around.lattice, float(reach))
            if not around.assembly:
                raise InputError(f"there is no assembly, because {around.no_assembly}")
            return in_assembly(own, around.assembly, float(reach))
