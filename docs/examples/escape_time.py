"""A slice through the escape time of a protein, alone and among its symmetry mates."""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import whl_dask
from whl_dask import hodge

structure = whl_dask.read_structure(str(files("whl_dask") / "demo_data/4CUP.cif.gz"))
centre = structure.positions.mean(axis=0)
frame = np.linalg.svd(structure.positions - centre)[2][:2]  # the plane of its two longest axes
across, up = np.arange(-40, 40, 0.25), np.arange(-30, 30, 0.25)
plane = centre + np.stack(np.meshgrid(across, up), axis=-1).reshape(-1, 2) @ frame


def density(tree, points):
    pairs = KDTree(points).sparse_distance_matrix(tree, 7, output_type="ndarray")
    return np.bincount(pairs["i"], np.exp(-((pairs["v"] / 1.7) ** 2)), len(points))


def standardised(values):
    return (values - values.mean()) / values.std()


figure, axes = plt.subplot_mosaic(
    [["alone", "crystal"], ["profile", "profile"]],
    figsize=(9, 6),
    height_ratios=(3, 2),
    layout="constrained",
)
profile, numbers = axes["profile"], structure.residue_number
profile.plot(numbers, standardised(structure.b_factors), "k", label="B-factor")
own = density(KDTree(structure.atoms_in("alone").positions), plane).reshape(len(up), -1)
for context, title in (("alone", "Alone"), ("crystal", "In the crystal")):
    # `whl_dask.fields` gives values at the residues. `hodge` gives the same field at any point.
    tree = KDTree(structure.atoms_in(context).positions)
    shape = hodge.from_points(tree.data, radius=1.7, spacing=1.5, isovalue=-0.1)
    times = shape.escape_time(plane, lambda x, tree=tree: -np.log(density(tree, x) + 0.05))
    times[density(tree, plane) < 0.1] = np.nan
    image = axes[context].pcolormesh(across, up, times.reshape(own.shape), vmin=0, vmax=80)
    axes[context].contour(across, up, own, [0.1], colors="orangered", linewidths=1)
    axes[context].set(title=title, aspect="equal", xlabel="Å")

    predicted = whl_dask.fields(structure, context).escape_time ** -0.5
    score = np.corrcoef(predicted, structure.b_factors)[0, 1]
    profile.plot(numbers, standardised(predicted), lw=1, label=f"{title}, PCC {score:.2f}")

figure.colorbar(image, ax=axes["crystal"], label="Escape time, Å²", shrink=0.8)
profile.set(xlabel=f"Residue of {structure.protein_id}", ylabel="z-score")
profile.legend(frameon=False, ncols=3)
figure.savefig("escape_time.png", dpi=100)
