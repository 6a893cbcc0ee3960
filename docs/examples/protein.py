"""The manifold of a small protein, coloured by the weight of one of its atoms."""

from importlib.resources import files

import matplotlib.pyplot as plt
import numpy as np

import whl_dask
from whl_dask import hodge

atoms = whl_dask.read_structure(str(files("whl_dask") / "demo_data/5PTI.cif.gz")).positions
protein = hodge.from_points(atoms, radius=1.7, spacing=0.5, isovalue=-0.1)


def weight(x):
    """The f of atom 14, with the paper's constants."""
    squared = ((atoms - atoms[14]) ** 2).sum(axis=1)
    heights = np.exp(-squared / 32) * (squared <= 11**2)
    return np.exp(-((x[:, None] - atoms) ** 2).sum(axis=2) / 8.5**2) @ heights


operators = protein.operators()
operators.to_vtk("protein.vtu", {"f": (0, operators.form(0, weight))})

# Seen along its thinnest axis, with the farther points drawn first and darker.
points = operators.centres(0)
frame = np.linalg.svd(atoms - atoms.mean(axis=0))[2]
points = points[np.argsort(points @ frame[2])]
f, (x, y, depth) = weight(points), frame @ points.T
colours = plt.cm.ScalarMappable(plt.Normalize(0, f.max()), "coolwarm")
shade = np.interp(depth, (depth.min(), depth.max()), (0.3, 1))[:, None]
figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
axes.scatter(x, y, c=shade * colours.to_rgba(f)[:, :3], s=22, linewidths=0)
axes.plot(*frame[:2] @ atoms[14], "k+")
axes.set(title=f"5PTI, with Betti numbers {protein.betti()}", aspect="equal")
axes.axis("off")
figure.colorbar(colours, ax=axes, label="f", shrink=0.8)
figure.savefig("protein.png", dpi=100)
