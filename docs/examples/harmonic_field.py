"""The harmonic field that circles an annulus, as the weight makes one side a better conductor."""

import matplotlib.pyplot as plt
import numpy as np

from whl_dask import hodge

annulus = hodge.manifold(lambda x: abs(np.hypot(*x.T) - 0.65) - 0.35, [(-1.1, 1.1)] * 2, 0.02)

figure, panels = plt.subplots(1, 3, figsize=(9, 3.1), layout="constrained")
for axes, height in zip(panels, [0, 3, -3], strict=True):

    def weight(x, height=height):
        return height * np.exp(-((x - [0.65, 0]) ** 2).sum(axis=1) / 0.25**2)

    operators = annulus.operators("tangential", weight)
    points, field = operators.centres(2), operators.field(1, operators.harmonic_fields(1)[:, 0])
    flux = np.exp(-weight(points))[:, None] * field  # this has no divergence
    size = np.hypot(*flux.T)
    colours = axes.scatter(*points.T, c=size, s=4, marker="s", cmap="YlOrBr", vmin=0, vmax=1.8)
    some = (np.floor(points / 0.02) % 6 == 0).all(axis=1)
    axes.quiver(*points[some].T, *(flux / size[:, None])[some].T, pivot="middle", scale=24)
    axes.set(title=f"f peaks at {height} on the right" if height else "f = 0", aspect="equal")
    axes.axis("off")
figure.colorbar(colours, ax=panels, label="|exp(−f) h|", shrink=0.8)
figure.savefig("harmonic_field.png", dpi=100)
