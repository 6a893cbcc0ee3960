"""How well the escape time and other untrained predictors follow the B-factors of crystals.

Prints the table of docs/fields.md: the mean, over the entries, of the Pearson correlation with the
Cα B-factors. Then it shows how much the escape time changes when a structure is moved.
"""

import argparse

import numpy as np
from common import data, print_header, print_row
from scipy import linalg, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import whl_dask
from whl_dask.features.fields.laplacian import Laplacian
from whl_dask.features.fields.parameters import FieldParameters

CONTEXTS = ("alone", "crystal")
DEFAULTS = FieldParameters()


def network(atoms, count, cutoff):
    """The r.m.s. fluctuations of residues that have a spring for each pair of atoms in contact.

    Mates are held still, and pull with 0.3 of the stiffness. That share, the square root and the
    cutoffs scored best on training entries. Atoms that belong to no residue are left out.
    """
    atoms = atoms[atoms.residue >= 0]
    node = np.where(atoms.copy == 0, atoms.residue, count)
    first, second = node[KDTree(atoms.positions).query_pairs(cutoff, output_type="ndarray")].T
    springs = sparse.coo_array((1.0 * (first != second), (first, second)), (count + 1,) * 2)
    springs = (springs + springs.T).toarray()
    springs[:, count] *= 0.3
    return np.diag(linalg.pinvh((np.diag(springs.sum(axis=1)) - springs)[:count, :count])) ** 0.5


def contact_number(atoms, alphas):
    """The reciprocal of Σ 1 / r², from each Cα to the atoms of other residues."""
    squares = cdist(alphas, atoms.positions, "sqeuclidean")
    own = np.flatnonzero((atoms.copy == 0) & (atoms.residue >= 0))
    squares[atoms.residue[own], own] = np.inf
    return 1 / (1 / squares).sum(axis=1)


def escape_time(positions, alphas, width):
    laplacian = Laplacian(positions, np.full(len(positions), width), DEFAULTS)
    return laplacian.escape_time(laplacian.probe(alphas))


def profiles(structure, context, widths):
    atoms, alphas = structure.atoms_in(context), structure.positions
    trace = atoms[(atoms.name == "CA") & (atoms.residue >= 0)]
    weighted, plain = (
        whl_dask.fields(structure, context, weight_power=power).escape_time for power in (1, 0)
    )
    return {
        "Gaussian network model, Cα atoms within 12 Å": network(trace, len(alphas), 12.0),
        "Gaussian network model, all atoms within 4 Å": network(atoms, len(alphas), 4.0),
        "Weighted contact number, Cα atoms": contact_number(trace, alphas),
        "Weighted contact number, all atoms": contact_number(atoms, alphas),
        **{
            f"Escape time, Cα atoms of width {w:g} Å": escape_time(trace.positions, alphas, w)
            ** -0.5
            for w in widths
        },
        "Escape time without the weight": plain**-0.5,
        "Escape time": weighted**-0.5,
    }


def after_a_move(structure, context, random):
    """The correlation between the profiles before and after a random turn and shift."""
    turn, shift = Rotation.random(None, random), random.uniform(-50, 50, 3)
    points = structure.atoms_in(context).positions, structure.positions
    before = escape_time(*points, DEFAULTS.density_width)
    after = escape_time(*(turn.apply(each) + shift for each in points), DEFAULTS.density_width)
    return np.corrcoef(before**-0.5, after**-0.5)[0, 1]


def main(folder, every, widths):
    scores, moves, random = {}, [], np.random.default_rng(0)
    for path in sorted((data() / "crystals" / folder).glob("*.gz"))[::every]:
        structure = whl_dask.read_structure(path)
        if "crystal" not in structure.contexts or not structure.b_factors.std() > 0:
            print(f"{path.name} is left out: it has no crystal, or lacks B-factors.")
            continue
        for context in CONTEXTS:
            for name, profile in profiles(structure, context, widths).items():
                scores.setdefault(name, []).append(np.corrcoef(profile, structure.b_factors)[0, 1])
        moves.append([after_a_move(structure, context, random) for context in CONTEXTS])

    print(f"{len(moves)} entries; the mean and its standard error")
    print_header("Predictor", "Alone", "In the crystal")
    for name, values in scores.items():
        columns = np.reshape(values, (-1, len(CONTEXTS))).T
        print_row(name, *(f"{c.mean():.3f} ± {c.std(ddof=1) / len(c) ** 0.5:.3f}" for c in columns))
    print_header("Correlation after a random move", "Alone", "In the crystal")
    print_row("Mean", *(f"{value:.4f}" for value in np.mean(moves, axis=0)))
    print_row("Lowest", *(f"{value:.4f}" for value in np.min(moves, axis=0)))
    print_row("Entries under 0.99", *(np.array(moves) < 0.99).sum(axis=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=("test", "train"), default="test")
    parser.add_argument("--every", type=int, default=1, help="Take every nth entry.")
    parser.add_argument(
        "--trace-widths",
        type=float,
        nargs="+",
        default=[DEFAULTS.trace_width],
        help="Widths to try for a Cα trace. Choose among them on --set train only.",
    )
    options = parser.parse_args()
    main(options.set, options.every, options.trace_widths)
