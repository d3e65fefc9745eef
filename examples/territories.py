"""
Territories
===========

Split a photograph into cells that each hold the same amount of darkness.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_sample_image

import skot

picture = load_sample_image("china.jpg").mean(axis=2)
darkness = (255 - picture) ** 2
height, width = picture.shape

model = skot.LaguerreAssignment(n_cells=400).fit_density(darkness[::-1].T, bounds=[(0, width), (0, height)])

figure, axes = plt.subplots(layout="constrained")
axes.imshow(picture, cmap="gray", extent=(0, width, 0, height))
skot.plot.CellDisplay.from_estimator(model, ax=axes, facecolor="none", edgecolor="tab:orange")
axes.set_title(f"400 cells of equal darkness, to within {model.mass_error_:.0e}")
axes.axis("off")
figure.savefig("territories.png")
