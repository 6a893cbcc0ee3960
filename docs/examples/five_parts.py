"""A vector field on a disk with two holes, and its five weighted parts."""

import matplotlib.pyplot as plt
import numpy as np

from whl_dask import hodge

LEFT, RIGHT = np.array([-0.42, 0.1]), np.array([0.45, -0.1])


def level_set(x):
    holes = [0.2 - np.hypot(*(x - centre).T) for centre in (LEFT, RIGHT)]
    return np.max([np.hypot(*x.T) - 1, *holes], axis=0)


def field(x):
    """A wind, a source in one hole, a vortex round the other, a sink and an eddy."""

    def outward(centre):
        return (x - centre) / ((x - centre) ** 2).sum(axis=1, keepdims=True)

    def blob(centre):
        return (x - centre) * np.exp(-((x - centre) ** 2).sum(axis=1, keepdims=True) / 0.3**2)

    turning = (0.4 * outward(RIGHT) + 12 * blob([-0.1, -0.55])) @ [[0, 1], [-1, 0]]
    return [0.7, 0.3] + 0.4 * outward(LEFT) - 12 * blob([0.1, 0.55]) + turning


shape = hodge.manifold(level_set, [(-1.1, 1.1)] * 2, 0.0125)
parts = shape.decompose(field, weight=lambda x: x[:, 0])

names = ["field", "normal_gradient", "tangential_curl"]
names += ["normal_harmonic", "tangential_harmonic", "central_harmonic"]
figure, panels = plt.subplots(2, 3, figsize=(9, 6.2), layout="constrained")
for axes, name in zip(panels.flat, names, strict=True):
    u, v = parts[name].where(parts.inside).transpose("component", "y", "x").values
    axes.pcolormesh(parts.x, parts.y, np.hypot(u, v), cmap="YlOrBr", vmin=0, vmax=3)
    axes.streamplot(*shape.grid, u, v, color="k", linewidth=0.5, density=0.9, arrowsize=0.6)
    share = (parts.weight * parts[name] ** 2).sum() / (parts.weight * parts.field**2).sum()
    axes.set(title=f"{name}, {float(share):.0%}", aspect="equal")
    axes.axis("off")
figure.savefig("five_parts.png", dpi=90)
