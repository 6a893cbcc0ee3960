"""What the network reads: one protein's stored variables, laid out as a graph.

A saved model lists the columns that it reads, so the meaning of a name must never change.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from whl_dask.features.fields.definition import FIELDS
from whl_dask.features.fields.definition import VARIABLES as FIELD_VARIABLES
from whl_dask.features.graph import definition as stored
from whl_dask.features.graph.definition import GRAPH, NEIGHBOURS
from whl_dask.features.variables import Columns
from whl_dask.learn.network.recipe import VIEWS
from whl_dask.structure.residue_names import LETTERS

Singles = NDArray[np.float32]

#: The feature sets that the network reads, and their variables.
SETS = (FIELDS, GRAPH)
VARIABLES = (*FIELDS.variables, *GRAPH.variables)

_FIELDS = [
    f"{name}_{label}".rstrip("_")
    for name, variable in FIELD_VARIABLES.items()
    for label in variable.labels or [""]
]
#: The groups of columns that change with the context. Each is also given as z-scores.
_AROUND = {"packing": stored.PACKING, "contacts": stored.CONTACTS, "fields": _FIELDS}
_GROUPS: dict[str, Sequence[str]] = {
    "type": (*LETTERS, "has_atoms"),
    "trace": stored.TRACE,
    "torsions": stored.TORSIONS,
}
_GROUPS |= _AROUND | {f"{group}_z": names for group, names in _AROUND.items()}

#: The columns of `Graph.nodes`, and the number of those of `Graph.edges`.
COLUMNS = tuple(f"{group}.{name}" for group, names in _GROUPS.items() for name in names)
EDGE_COLUMNS = 16 + len(stored.EDGE_CONTACTS)


class Graph(NamedTuple):
    """The residues of one protein, or of several that are `joined`.

    Attributes
    ----------
    nodes : ndarray, shape (n, columns)
        NaN for what is unknown.
    edges : ndarray, shape (n, NEIGHBOURS, EDGE_COLUMNS)
    neighbours : ndarray, shape (n, NEIGHBOURS)
        Rows, or -1. A residue of another copy has the row of its original.
    bonded : ndarray, shape (n, 2)
        The rows before and after each along its chain, or its own at an end.
    chain, protein : ndarray, shape (n,)
        Numbers from 0.
    """

    nodes: Singles
    edges: Singles
    neighbours: NDArray[np.int64]
    bonded: NDArray[np.int64]
    chain: NDArray[np.int64]
    protein: NDArray[np.int64]


def header_facts(source: Any) -> dict[str, NDArray[np.float64]]:
    """The resolution and the R value of a structure or an example, as the level reads them."""
    return {name: np.array([getattr(source, name)]) for name in ("resolution", "r_value")}


def link(protein: Columns, name: str) -> NDArray[np.int64]:
    """One entry of ``graph_links``."""
    return protein["graph_links"][:, stored.LINKS.index(name)].astype(np.int64)


def is_whole_protein(protein: Columns) -> bool:
    """Whether the rows are all those of one protein, in order, and both sets have values there."""
    rows = np.arange(len(protein["graph_links"]))
    in_order = np.array_equal(link(protein, "row"), rows) and link(protein, "rows")[0] == len(rows)
    return bool(in_order and np.isfinite(protein["escape_time_alone"]).all())


def has_copies(protein: Columns) -> bool:
    """Whether the variables of the crystal or the assembly have values."""
    return bool(np.isfinite(protein["graph_packing"][0, 0] + protein["escape_time"][0]))


def is_all_atom(protein: Columns) -> bool:
    """Whether nearly all residues have their atoms. A mixture scores worse than a pure trace."""
    return bool(link(protein, "has_atoms").mean() >= 0.9)


def is_whole_crystal(protein: Columns) -> bool:
    """Whether the file gives a crystal, and no chain of it was left out."""
    return bool(np.isfinite(protein["graph_solvent"][0]))


def view_of(protein: Columns, with_copies: bool, with_atoms: bool = True) -> str:
    """The view that shows as much of what is asked for as a protein has."""
    wanted = with_copies and has_copies(protein), with_atoms and is_all_atom(protein)
    return next(name for name, shows in VIEWS.items() if shows == wanted)


def graph_of(protein: Columns, view: str, without: Collection[str] = ()) -> Graph:
    """One protein, with the groups of columns in `without` left unknown.

    A trace is exactly what a file of only the Cα atoms gives.
    """
    with_copies, with_atoms = VIEWS[view_of(protein, *VIEWS[view])]
    ending = "" if with_copies else "_alone"
    has_atoms = (link(protein, "has_atoms") > 0) & with_atoms
    count, rows = len(has_atoms), np.arange(len(has_atoms))
    fields = [protein[name + ending] for name in FIELD_VARIABLES]
    fields[:2] = [np.log(times + 0.5) for times in fields[:2]]
    of_atoms = {
        "torsions": protein["graph_torsions"],
        "contacts": protein["graph_contacts" + ending],
        "fields": np.column_stack(fields),
    }
    types = link(protein, "residue_type")[:, None] == np.arange(len(LETTERS))
    groups = {
        "type": np.column_stack([types, has_atoms]),
        "trace": protein["graph_trace"],
        "packing": protein["graph_packing" + ending],
    } | {name: np.where(has_atoms[:, None], values, np.nan) for name, values in of_atoms.items()}
    groups |= {name: np.full(groups[name].shape, np.nan) for name in without}
    groups |= {f"{name}_z": _standardised(groups[name]) for name in _AROUND}

    contacts = protein["graph_edge_contacts" + ending].reshape(count, -1, NEIGHBOURS)
    shown = has_atoms[:, None, None] & ("contacts" not in without)
    edges = protein["graph_edges" + ending].reshape(count, -1, NEIGHBOURS)
    edges = np.concatenate([_scaled_edges(edges), np.float32(1.5) * contacts * shown], axis=1)
    bonded = np.column_stack([link(protein, "previous"), link(protein, "next")])
    return Graph(
        nodes=np.concatenate([groups[name] for name in _GROUPS], axis=1, dtype=np.float32),
        edges=np.ascontiguousarray(edges.transpose(0, 2, 1)),
        neighbours=protein["graph_neighbours" + ending].astype(np.int64),
        bonded=np.where(bonded < 0, rows[:, None], bonded),
        chain=link(protein, "chain"),
        protein=np.zeros(count, np.int64),
    )


def joined(graphs: Sequence[Graph]) -> Graph:
    """Several proteins as one graph with no edge between them."""
    moved, rows, chains = [], 0, 0
    for number, graph in enumerate(graphs):
        neighbours = np.where(graph.neighbours < 0, -1, graph.neighbours + rows)
        links = neighbours, graph.bonded + rows, graph.chain + chains, graph.protein + number
        moved.append((graph.nodes, graph.edges, *links))
        rows, chains = rows + len(graph.nodes), chains + int(graph.chain.max()) + 1
    return Graph(*map(np.concatenate, zip(*moved, strict=True)))


def known_means(table: NDArray[Any]) -> NDArray[np.float64]:
    """The mean of each column's known values, or NaN if it has none."""
    is_known = ~np.isnan(table)
    counts, sums = is_known.sum(axis=0), table.sum(axis=0, where=is_known, dtype=np.float64)
    return np.asarray(sums / np.where(counts, counts, np.nan))


def _standardised(table: NDArray[Any]) -> NDArray[Any]:
    """Z-scores within the protein, damped so that a column that hardly varies stays small."""
    centred = table - known_means(table).astype(np.float32)
    return np.asarray(centred / (np.sqrt(known_means(centred**2)).astype(np.float32) + 0.05))


def _scaled_edges(edges: Singles) -> Singles:
    """From the stored entries to numbers of about unit size, both of shape (n, k, NEIGHBOURS)."""
    edges = np.where(np.isnan(edges), np.float32(0), edges)
    distance, offsets, parallel, steps, is_copy = np.split(edges, [1, 7, 10, 11], axis=1)
    kinds = np.concatenate([is_copy, (steps == 0) - is_copy, steps == 1, steps == -1], axis=1)
    along = np.sign(steps) * (np.abs(steps) < 5), np.log1p(np.abs(steps)) / 2 - 1
    return np.concatenate([offsets / 5, parallel, (distance - 7) / 2, 2 * kinds, *along], axis=1)
