"""
The displays
============

Draw a map, its plan, the search for ``reg``, convergence, Laguerre cells and cluster centres.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_moons

import skot
from skot import plot

X, y = make_moons(150, noise=0.06, shuffle=False, random_state=0)
X_target = make_moons(120, noise=0.06, shuffle=False, random_state=1)[0] @ [[1, 0.3], [-0.3, 1]] + [2, 2]
figure, panels = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")

search = skot.BarycentricMappingCV([0.001, 0.003, 0.01, 0.03, 0.1, 0.3]).fit(X, X_target=X_target)
plot.MapDisplay.from_estimator(search, X, ax=panels[0, 0])
plot.PlanDisplay.from_estimator(search, ax=panels[0, 1])
plot.RegPathDisplay.from_estimator(search, ax=panels[0, 2])

for solver in ("sinkhorn", "accelerated"):
    cloud = skot.geometry.PointCloud(X, X_target)
    plot.ConvergenceDisplay.from_problem(cloud, reg=0.02, solver=solver, ax=panels[1, 0])

plot.CellDisplay.from_estimator(skot.LaguerreAssignment(n_cells=10).fit(X), X, ax=panels[1, 1])

peaks = np.random.default_rng(0).normal([15, 30, 45], 3, size=(10, 3)).reshape(-1, 1)
histograms = np.exp(-((np.arange(60) - peaks) ** 2) / (peaks / 2))
plot.BarycenterDisplay.from_estimator(skot.WassersteinKMeans(3).fit(histograms), ax=panels[1, 2])

for axes, name in zip(
    panels.flat, ["Map", "Plan", "RegPath", "Convergence", "Cell", "Barycenter"], strict=True
):
    axes.set_title(f"{name}Display")
figure.savefig("displays.png")
