"""
Clustering digits
=================

Cluster digits as distributions of ink.
"""

import matplotlib.pyplot as plt
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import skot

X, y = (array[:500] for array in load_digits(return_X_y=True))
wasserstein = skot.WassersteinKMeans(10, support=skot.geometry.Grid((8, 8))).fit(X)
euclidean = KMeans(10, random_state=0).fit(X)
results = {
    "Wasserstein": (wasserstein.labels_, [centre.weights for centre in wasserstein.cluster_centers_]),
    "Euclidean": (euclidean.labels_, euclidean.cluster_centers_),
}

figure = plt.figure(figsize=(9, 2.6), layout="constrained")
for row, (name, (labels, centres)) in zip(figure.subfigures(2), results.items(), strict=True):
    title = f"{name} k-means: adjusted Rand index {adjusted_rand_score(y, labels):.2f}"
    print(title)
    row.suptitle(title)
    for axes, centre in zip(row.subplots(1, 10), centres, strict=True):
        axes.imshow(centre.reshape(8, 8), cmap="Greys")
        axes.set_axis_off()
figure.savefig("digit_clusters.png", dpi=100)
