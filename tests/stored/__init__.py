"""Pickles from each storage format, which every later version must open.

`python -m tests.stored` writes the file of a new format. The files of released formats never change.
"""

from copy import deepcopy

import numpy as np
from scipy import sparse
from sklearn.base import clone

import skot
from skot.geometry import Grid, HeatKernel, PeriodicGrid, PointCloud
from tests.estimators import PREDICTORS
from tests.problems import awkward, clouds, dense, histograms, squared

ROWS = 1000 + np.array([[0.5, -1, 2], [0, 0, 0]])
HISTOGRAMS, BINS = histograms(0, 6, 6)
IMAGES = 0.1 + HISTOGRAMS.reshape(3, 2, 3, 2)
PATH = np.eye(6, k=1) + np.eye(6, k=-1)
CLOUDS = clouds(0, 4)
GRAPHS = [skot.Graph(squared(cloud, cloud), cloud) for cloud in CLOUDS]


PLAIN_DATA = (
    skot.Measure
    | skot.Graph
    | skot.metrics.TwoSampleResult
    | skot.Flow
    | skot.DynamicTransport
    | skot.LowRankTransport
)


def examples():
    X, Y, a, b = awkward(0, 10, 6)
    cloud, labels = PointCloud(X, Y), {"y": np.arange(10) % 2, "y_target": [0, 1, None, None, None, None]}
    return {
        "exact": skot.solve(cloud, a, b),
        "cloud": skot.solve(PointCloud(X, Y, "seuclidean"), a, b, reg=0.1),
        "matrix": skot.solve(cloud.matrix(), a, b, reg=0.1, tau=5),
        "sparse": skot.solve(sparse.csr_array(cloud.matrix()), a, b, reg=0.1, mass=0.5),
        "grid": skot.solve(Grid((2, 3), spacing=2), b, reg=0.1),
        "entropic map": skot.BarycentricMapping().fit(X, X_target=Y),
        "exact map": skot.BarycentricMapping(0).fit(X, X_target=Y),
        "labelled map": skot.BarycentricMapping().fit(X, X_target=Y, **labels),
        "cross-validated map": skot.BarycentricMappingCV(cv=2).fit(X, X_target=Y),
        "gaussian map": skot.GaussianMapping().fit(X, X_target=Y),
        "pipeline": skot.make_adaptation_pipeline(skot.DomainAdapter()).fit(X, X_target=Y),
        **{
            f"{name} distances": skot.WassersteinDistances(name, BINS).fit(HISTOGRAMS)
            for name in (
                "wasserstein",
                "sinkhorn",
                "max_sliced",
                "linear",
                "gaussian",
                "energy",
                "mmd",
                "hellinger",
            )
        },
        "distances between clouds": skot.WassersteinDistances("hausdorff").fit(CLOUDS),
        "kernel": skot.WassersteinKernel().fit(CLOUDS),
        "corrected kernel": skot.WassersteinKernel("wasserstein", Grid((2, 3)), correction="flip").fit(
            HISTOGRAMS
        ),
        "neighbours": skot.WassersteinKNeighborsTransformer(2, BINS).fit(HISTOGRAMS),
        "sliced embedding": skot.SlicedWassersteinEmbedding(3, 4).fit(CLOUDS),
        "linear embedding": skot.LinearWassersteinEmbedding(5, support=BINS).fit(HISTOGRAMS),
        "barycenter": skot.WassersteinBarycenter(BINS).fit(HISTOGRAMS),
        "free barycenter": skot.WassersteinBarycenter().fit(CLOUDS),
        "k-means": skot.WassersteinKMeans(2, support=BINS).fit(HISTOGRAMS),
        "nearest centroid": skot.WassersteinNearestCentroid().fit(CLOUDS, [0, 1, 1, 0]),
        "pca": skot.WassersteinPCA(n_support=4).fit(CLOUDS),
        "dictionary": skot.WassersteinDictionaryLearning(2, n_support=4).fit(CLOUDS),
        "aligner": skot.BarycenterAligner().fit(X, groups=labels["y"]),
        "exact aligner": skot.BarycenterAligner(0).fit(X, groups=labels["y"]),
        "gromov": skot.solve_gromov(squared(X, X), squared(Y, Y), a, b),
        "entropic gromov": skot.solve_gromov(squared(X, X), squared(Y, Y), a, b, reg=0.1),
        "matching": skot.GromovWassersteinMatching().fit(X, X_target=Y),
        "graph": GRAPHS[0],
        "graph kernel": skot.WassersteinKernel("gromov").fit(GRAPHS),
        "graph barycenter": skot.GromovWassersteinBarycenter().fit(GRAPHS),
        "graph k-means": skot.WassersteinKMeans(2, distance="gromov").fit(GRAPHS),
        "stochastic": skot.solve(cloud, a, b, reg=0.1, solver="asgd"),
        "cells": skot.LaguerreAssignment(Y, b).fit(X),
        "soft cells": skot.LaguerreAssignment(Y, b, 0.1).partial_fit(X),
        "cells of a density": skot.LaguerreAssignment(Y).fit_density(bounds=[(999, 1002)] * 3),
        "balanced k-means": skot.BalancedKMeans(3).fit(X),
        "online": skot.OnlineSinkhorn(n_init_rows=4).partial_fit(X, X_target=Y),
        "kernel sgd": skot.KernelSGDTransport(n_init_rows=4).partial_fit(X, X_target=Y),
        "fourier sgd": skot.KernelSGDTransport(n_components=8).partial_fit(X, X_target=Y),
        "penalised map": skot.BarycentricMapping(class_reg=0.2, laplacian_reg=0.2).fit(
            X, labels["y"], X_target=Y
        ),
        "selected map": skot.BarycentricMappingCV([1], class_reg="auto").fit(X, labels["y"], X_target=Y),
        "joint map": skot.JointMapping("rbf").fit(X, X_target=Y),
        "sliced map": skot.SlicedMapping(3).fit(X, X_target=Y),
        "map of axes": skot.GaussianGromovMapping().fit(X, X_target=Y),
        "several sources": skot.make_adaptation_pipeline(skot.DomainAdapter()).fit(
            X, X_target=Y, groups=labels["y"]
        ),
        **{type(one).__name__: clone(one).fit(X, labels["y"], X_target=Y) for one in PREDICTORS},
        "debiased map": skot.BarycentricMapping(debias=True).fit(X, X_target=Y),
        "cautious map": skot.BarycentricMapping(cautious=True).fit(X, labels["y"], X_target=3 * Y - 1900),
        "checked pipeline": skot.make_adaptation_pipeline(skot.DomainAdapter(skot.GaussianMapping())).fit(
            X, X_target=Y
        ),
        "drifted classifier": skot.AdaptedClassifier().fit(X, labels["y"], X_target=X + 9),
        "table adapter": skot.make_adaptation_pipeline(skot.DomainAdapter(categorical_features=[1])).fit(
            X.round(), X_target=np.where(Y > 1001, np.nan, np.add(Y, [9, 0, 9])).round()
        ),
        "colour barycenter": skot.WassersteinBarycenter(Grid((2, 3))).fit(IMAGES),
        "colour distances": skot.WassersteinDistances(support=Grid((2, 3))).fit(IMAGES),
        "report": skot.metrics.shift_report(X, Y + 9, labels["y"]),
        "discriminant": skot.WassersteinDiscriminantAnalysis().fit(X, labels["y"]),
        "generative model": skot.MinimumKantorovichEstimator(n_latent=8).fit(X),
        "periodic": skot.solve(PeriodicGrid((2, 3)), b, reg=0.1),
        "heat": skot.solve(HeatKernel(PATH), b, reg=1),
        "barycenter on a graph": skot.WassersteinBarycenter(HeatKernel(PATH), reg=1, debias=False).fit(
            HISTOGRAMS
        ),
        "quadratic": skot.solve_quadratic(cloud, a, b),
        "capacitated": skot.solve_capacitated(cloud, capacity=0.05, reg=0.1),
        "low rank": skot.solve_low_rank(cloud, a, b, rank=2),
        "low-rank gromov": skot.solve_gromov(squared(X, X), squared(Y, Y), rank=2, tau=100),
        "low-rank matching": skot.GromovWassersteinMatching(rank=2).fit(X, X_target=Y),
        "co-optimal": skot.solve_coot(X, Y, reg=0.1),
        "co-optimal map": skot.CoOptimalMapping().fit(X, X_target=Y),
        "mixture": skot.solve_unmixing(cloud, a, np.eye(6)),
        "weak": skot.solve_weak(X, Y),
        "l2": skot.solve(cloud, a, b, reg=0.1, tau=100, marginal_penalty="l2"),
        "bounded clusters": skot.BalancedKMeans(3, max_size=5, metric="seuclidean").fit(X),
        "flow": skot.solve_graph(PATH, b),
        "path": skot.solve_dynamic([1, 2, 3], [3, 2, 1], n_steps=2),
        "tensor": skot.solve_multimarginal(np.arange(8).reshape(2, 2, 2) ** 2),
        "chain": skot.solve_multimarginal({(0, 1): cloud, (1, 2): cloud.T}, free=[1], reg=0.1),
        "propagation": skot.HistogramPropagation(3).fit(X, np.where(a > 0.1, X[:, 0], np.nan)),
        "measure": skot.Measure(Y, b),
        "metric": skot.metrics.WassersteinMetric("sinkhorn", BINS),
        "test": skot.metrics.two_sample_test(X, Y, n_permutations=5),
    }


def behaviour(stored):
    """Return what a user would get from a stored object."""
    if isinstance(stored, skot.Transport):
        scalars = [stored.cost, stored.value, stored.epsilon, stored.marginal_error, stored.n_iter]
        return [dense(stored.plan()), stored.apply(stored.g), stored.apply_transpose(stored.f), scalars]
    if isinstance(stored, skot.CoTransport):
        return [stored.value, *behaviour(stored.rows), *behaviour(stored.columns)]
    if isinstance(stored, PLAIN_DATA):
        return [value for name, value in vars(stored).items() if name != "_names"]
    if isinstance(stored, skot.metrics.ShiftReport):
        return [
            stored.pvalue,
            stored.feature_shares,
            stored.new_rows,
            stored.target_proportions,
            len(repr(stored)),
        ]
    if getattr(stored, "_channels", None):
        return [stored.transform(IMAGES[:2] + 1)]
    if isinstance(stored, skot.MultiTransport):
        return [stored.plan(0, 2), stored.value, *stored.potentials]
    if isinstance(stored, skot.metrics.WassersteinMetric):
        return [stored(HISTOGRAMS[0], HISTOGRAMS[3])]
    if isinstance(stored, skot.MinimumKantorovichEstimator):
        return [stored.sample(2, random_state=0)]
    if isinstance(stored, skot.WassersteinDiscriminantAnalysis | skot.HistogramPropagation):
        return [stored.transform(ROWS)]
    if isinstance(stored, tuple(map(type, PREDICTORS))):
        return [getattr(stored, "predict_proba", stored.predict)(ROWS)]
    if isinstance(stored, skot.BalancedKMeans):
        return [stored.predict(ROWS), stored.transform(ROWS)]
    if isinstance(stored, skot.LaguerreAssignment):
        return [stored.predict_proba(ROWS), deepcopy(stored).partial_fit(ROWS).potentials_]
    if hasattr(stored, "partial_fit"):
        return [stored.transform(ROWS), deepcopy(stored).partial_fit(ROWS, X_target=ROWS).value_]
    if isinstance(stored, skot.BarycenterAligner):
        return [stored.transform(ROWS, groups=[0, 1])]
    if isinstance(stored, skot.GromovWassersteinBarycenter) or getattr(stored, "distance", "") == "gromov":
        return [stored.transform([skot.Graph(2 * GRAPHS[1].structure, GRAPHS[1].features)])]
    if hasattr(stored, "support"):
        new = HISTOGRAMS[:2] + 1 if hasattr(stored, "n_features_in_") else [2 * CLOUDS[1] - 1000]
        return [dense(stored.transform(new) if hasattr(stored, "transform") else stored.predict(new))]
    if hasattr(stored, "steps"):
        return [stored.transform(ROWS), stored[0].transform_source(ROWS)]
    return [stored.transform(ROWS), stored.inverse_transform(ROWS), stored.score(ROWS)]
