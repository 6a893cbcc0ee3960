"""The feature set ``residue_graph``."""

from dataclasses import replace
from typing import Any

from whl_dask.features.contract import FeatureSet, Values
from whl_dask.features.fields.definition import check_surroundings
from whl_dask.features.variables import Variable
from whl_dask.structure.model import Structure

#: How many neighbours a residue has at most.
NEIGHBOURS = 16

#: The spans of the trace, each from so many residues back to so many on.
SPANS = ((1, 0), (0, 1), (1, 1), (2, 2), (3, 0), (0, 3), (4, 0), (0, 4), (4, 4))
#: In ångström, of the Gaussians that count Cα atoms.
WIDTHS = (6, 9, 14)
#: Whose atoms a residue touches. Near and far are along its own chain.
PARTNERS = ("near", "far", "other_chains", "copies", "ligands", "ions", "nucleic_acids")


def _each(*parts: tuple[object, ...]) -> tuple[str, ...]:
    names = [""]
    for choices in parts:
        names = [f"{name}_{choice}".lstrip("_") for name in names for choice in choices]
    return tuple(names)


_ELASTIC = ("caged", "gaussian_network", "rigid_blocks", "rigid_chains")

LINKS = ("row", "rows", "previous", "next", "chain", "residue_type", "has_atoms")
TRACE = (
    *(f"span_{back}_{on}" for back, on in SPANS),
    *_each(("twist",), ("before", "after"), ("cos", "sin")),
    *_each(("chain", "stretch"), ("start", "end"), ("near", "far")),
    *_each(("chain", "whole"), ("size", "radius", "looseness")),
)
TORSIONS = (
    *("helix", "strand", "turn"),
    *_each(("phi", "psi", "chi_1", "chi_2"), ("cos", "sin")),
    *("peptide_twist", "chi_1_strain", "chi_2_strain", "angle_cos"),
)
EDGES = ("distance", *_each(("to", "from", "parallel"), tuple("xyz")), "separation", "copy")
EDGE_CONTACTS = (*_each(("main", "side"), ("main", "side")), "hydrogen_bonds", "apolar")
PACKING = (
    *_each(("all", "far", "other_chains", "copies", "outward", "lopsided"), WIDTHS),
    *_ELASTIC,
)
CONTACTS = (
    *_each(("main", "side"), PARTNERS),
    *_each(("around",), ("n", "ca", "cb", "o", "side")),
    *_each(("hydrogen_bonds",), ("n", "o", "side", "copies")),
    *("apolar", "cross_links", "metals", "lopsided"),
    *_ELASTIC,
)

_SLOTS = tuple(range(1, NEIGHBOURS + 1))


def _vector(description: str, labels: tuple[str, ...], dimension: str) -> Variable:
    return Variable(description, "mixed", dtype="float32", labels=labels, dimension=dimension)


_OWN = {
    "graph_links": Variable(
        "The residue's row within its protein, the number of those, the rows of the residues "
        "bonded to it, its chain's number, its type, and whether it is more than a Cα; -1 for none",
        dtype="int32",
        fill=-1,
        labels=LINKS,
        dimension="graph_link",
    ),
    "graph_trace": _vector("The course of the chain's Cα atoms", TRACE, "graph_trace_entry"),
    "graph_torsions": _vector("Secondary structure and torsions", TORSIONS, "graph_torsion"),
    "graph_solvent": Variable(
        "The share of the cell that the atoms leave empty; NaN with no crystal, or chosen chains",
        "1",
        shape=(),
        dtype="float32",
    ),
}

#: The variables that each context has.
IN_CONTEXT = {
    "graph_neighbours": Variable(
        "The rows within the protein of the nearest residues or of their originals, then -1",
        shape=(NEIGHBOURS,),
        dtype="int32",
        fill=-1,
        dimension="graph_neighbour",
    ),
    "graph_edges": _vector(
        "Where each neighbour lies and how it is turned", _each(EDGES, _SLOTS), "graph_edge"
    ),
    "graph_edge_contacts": _vector(
        "The atomic contacts with each neighbour",
        _each(EDGE_CONTACTS, _SLOTS),
        "graph_edge_contact",
    ),
    "graph_packing": _vector(
        "Counts and elastic networks of the Cα atoms", PACKING, "graph_packing_entry"
    ),
    "graph_contacts": _vector(
        "Contacts, bonds and elastic networks of all atoms", CONTACTS, "graph_contact"
    ),
}

_ENDINGS = {"": "in the crystal or the assembly, if there is one", "_alone": "with no other copies"}


def _compute(structure: Structure, context: str) -> Values:
    from whl_dask.features.graph.residues import graph_variables

    return Values(graph_variables(structure, context))


def _check(parameters: dict[str, Any]) -> dict[str, Any]:
    check_surroundings(parameters["context"])
    return parameters


GRAPH = FeatureSet(
    name="residue_graph",
    revision=1,
    description="Each residue's conformation, neighbours and contacts, as the network reads them",
    variables=_OWN
    | {
        name + ending: replace(each, description=f"{each.description}, {meaning}")
        for ending, meaning in _ENDINGS.items()
        for name, each in IN_CONTEXT.items()
    },
    parameters={"context": "crystal"},
    check=_check,
    reads=("positions", "labels", "atoms", "crystal"),
    compute=_compute,
)
