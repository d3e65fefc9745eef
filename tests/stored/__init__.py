"""Pickles from each storage format, which every later version must open.

`python -m tests.stored` writes the file of a new format. The files of released formats never change.
"""

import numpy as np
from scipy import sparse

import skot
from skot.geometry import Grid, PointCloud
from tests.problems import awkward, dense

ROWS = 1000 + np.array([[0.5, -1, 2], [0, 0, 0]])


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
    }


def behaviour(stored):
    """Return what a user would get from a stored object."""
    if isinstance(stored, skot.Transport):
        scalars = [stored.cost, stored.value, stored.epsilon, stored.marginal_error, stored.n_iter]
        return [dense(stored.plan()), stored.apply(stored.g), stored.apply_transpose(stored.f), scalars]
    if hasattr(stored, "steps"):
        return [stored.transform(ROWS), stored[0].transform_source(ROWS)]
    return [stored.transform(ROWS), stored.inverse_transform(ROWS), stored.score(ROWS)]
