"""
The displays
============

Draw a map, its plan, the search for ``reg``, convergence, Laguerre cells, cluster centres and a shift.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_wine, make_moons

import skot
from skot import plot

X, y = make_moons(150, noise=0.06, shuffle=False, random_state=0)
X_target = make_moons(120, noise=0.06, shuffle=False, random_state=1)[0] @ [[1, 0.3], [-0.3, 1]] + [2, 2]
layout = [["Map", "Plan", "RegPath", "Shift"], ["Convergence", "Cell", "Barycenter", "Shift"]]
figure, panels = plt.subplot_mosaic(layout, figsize=(16, 7.5), layout="constrained")

search = skot.BarycentricMappingCV([0.001, 0.003, 0.01, 0.03, 0.1, 0.3]).fit(X, X_target=X_target)
plot.MapDisplay.from_estimator(search, X, ax=panels["Map"])
plot.PlanDisplay.from_estimator(search, ax=panels["Plan"])
plot.RegPathDisplay.from_estimator(search, ax=panels["RegPath"])

for solver in ("sinkhorn", "accelerated"):
    cloud = skot.geometry.PointCloud(X, X_target)
    plot.ConvergenceDisplay.from_problem(cloud, reg=0.02, solver=solver, ax=panels["Convergence"])

plot.CellDisplay.from_estimator(skot.LaguerreAssignment(n_cells=10).fit(X), X, ax=panels["Cell"])

peaks = np.random.default_rng(0).normal([15, 30, 45], 3, size=(10, 3)).reshape(-1, 1)
histograms = np.exp(-((np.arange(60) - peaks) ** 2) / (peaks / 2))
plot.BarycenterDisplay.from_estimator(skot.WassersteinKMeans(3).fit(histograms), ax=panels["Barycenter"])

wines, grape = load_wine(return_X_y=True)
plot.ShiftDisplay.from_report(
    skot.metrics.shift_report(wines[grape == 0], wines[grape == 1]), ax=panels["Shift"]
)

for name, axes in panels.items():
    axes.set_title(f"{name}Display")
figure.savefig("displays.png")
