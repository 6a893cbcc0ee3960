"""The variables of ``residue_graph`` for one structure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from whl_dask.errors import InputError
from whl_dask.features.graph import conformation, definition
from whl_dask.features.graph.chains import Chains
from whl_dask.features.graph.contacts import Contacts
from whl_dask.features.graph.sites import REACH, Sites
from whl_dask.structure.atoms import Atoms
from whl_dask.structure.model import Structure
from whl_dask.structure.residue_names import residue_type

#: In Å³, with its hydrogens: a protein's 1.23 Å³ per dalton (Matthews, 1968), and 14 daltons.
_ATOM_VOLUME = 17.3
_RESIDUE_ATOMS = 7.8


def graph_variables(structure: Structure, context: str) -> dict[str, NDArray[Any]]:
    """Every variable. Those of a context that the structure lacks have their fill values."""
    chains, own = Chains(structure), structure.atoms_in("alone")
    count = len(chains)
    types = np.array([residue_type(name) for name in structure.residue_name])
    torsions, has_atoms = conformation.of_atoms(chains, own, types)
    links = {
        "row": np.arange(count),
        "rows": np.full(count, count),
        "previous": chains.previous,
        "next": chains.next,
        "chain": chains.molecule,
        "residue_type": np.nan_to_num(types, nan=-1),
        "has_atoms": has_atoms,
    }
    columns = {
        "graph_links": _table(links, definition.LINKS),
        "graph_trace": _table(conformation.of_trace(chains), definition.TRACE),
        "graph_torsions": _table(torsions, definition.TORSIONS),
        "graph_solvent": np.full(count, _solvent(structure, own, has_atoms)),
    }
    columns |= {f"{name}_alone": values for name, values in _in_context(chains, own).items()}
    try:
        atoms = structure.atoms_in(context, REACH)
    except InputError:
        return columns | {name: each.filled(count) for name, each in definition.IN_CONTEXT.items()}
    return columns | _in_context(chains, atoms)


def _in_context(chains: Chains, atoms: Atoms) -> dict[str, NDArray[Any]]:
    sites = Sites(chains, atoms)
    contacts, is_there = Contacts(sites, atoms), sites.neighbours >= 0
    edges = {name: np.where(is_there, values, np.nan) for name, values in sites.edges().items()}
    return {
        "graph_neighbours": np.where(is_there, sites.residue[sites.neighbours], -1),
        "graph_edges": _table(edges, definition.EDGES),
        "graph_edge_contacts": _table(contacts.edges(), definition.EDGE_CONTACTS),
        "graph_packing": _table(sites.packing(), definition.PACKING),
        "graph_contacts": _table(contacts.packing(), definition.CONTACTS),
    }


def _solvent(structure: Structure, own: Atoms, has_atoms: NDArray[np.bool_]) -> float:
    lattice = structure.surroundings.lattice
    if lattice is None or structure.default_context != "crystal":
        return np.nan
    # A residue that lacks most of its atoms counts as an average one.
    atoms = np.append(has_atoms, True)[own.residue].sum() + _RESIDUE_ATOMS * (~has_atoms).sum()
    filled = _ATOM_VOLUME * atoms * len(lattice.operators) / abs(np.linalg.det(lattice.edges))
    return float(max(1 - filled, 0))


def _table(columns: Mapping[str, NDArray[Any]], names: Sequence[str]) -> NDArray[Any]:
    return np.column_stack([columns[name] for name in names])
