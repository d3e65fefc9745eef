from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_random_state

from skot._scaling import power_mean
from skot._storage import Versioned
from skot._typing import Array, ArrayLike
from skot._validation import as_floats
from skot.geometry import Grid
from skot.measures.bins import is_labelled_histogram
from skot.measures.collection import Collection
from skot.measures.images import channels_of, wrong_images
from skot.metrics.distances.base import Distance
from skot.metrics.distances.registry import make_distance
from skot.metrics.pairwise.matrix import pairwise_distances


class WassersteinMetric(Versioned):
    """A distance between two histograms, to pass as `metric=` anywhere in scikit-learn or SciPy.

    It is called once for each pair. `WassersteinDistances` with `metric="precomputed"` is much faster.

    Parameters
    ----------
    distance : str, default="wasserstein"
    support : array-like of shape (n_bins, d), Grid or matrix, default=None
    **params
        As in `pairwise_distances`. What a distance takes from the data, such as epsilon, comes from the
        uniform histogram, so that all calls share it.

    Examples
    --------
    >>> from sklearn.neighbors import KNeighborsClassifier
    >>> from skot.metrics import WassersteinMetric
    >>> classifier = KNeighborsClassifier(1, metric=WassersteinMetric(p=1))
    >>> classifier.fit([[1, 0, 0, 0], [0, 0, 0, 1]], [0, 1]).predict([[0, 0, 1, 0]])
    array([1])
    """

    def __init__(self, distance: str = "wasserstein", support: Any = None, **params: Any) -> None:
        make_distance(distance, params)
        self.distance, self.support, self.params = distance, support, params
        if not isinstance(seed := params.get("random_state", 0), Integral):
            # All calls, in all processes, must draw the same directions.
            self.params["random_state"] = int(check_random_state(seed).randint(2**31 - 1))

    def __repr__(self) -> str:
        params = "".join(f", {name}={value!r}" for name, value in self.params.items())
        return f"WassersteinMetric({self.distance!r}{params})"

    def __call__(self, u: ArrayLike, v: ArrayLike) -> float:
        if is_labelled_histogram(u) and is_labelled_histogram(v):
            params = {"distance": self.distance, "support": self.support, **self.params}
            return float(pairwise_distances([u, v], **params)[0, 1])
        if isinstance(self.support, Grid) and not sparse.issparse(u) and np.ndim(u) > 1:
            if (channels := channels_of([u, v], "(u, v)", self.support)) is not None:
                power = make_distance(self.distance, self.params).channel_power
                return float(power_mean([np.array(self(*pair)) for pair in channels], power))
            if not np.shape(u) == np.shape(v) == self.support.shape:
                raise ValueError(wrong_images([u, v], "(u, v)", self.support))
            u, v = np.ravel(u), np.ravel(v)
        rows = [_as_row(u, "u"), _as_row(v, "v")]
        if len(rows[0]) != len(rows[1]):
            raise ValueError(f"u and v must have the same bins; got {len(rows[0])} and {len(rows[1])}.")
        distance, bins = self._calibrated(len(rows[0]))
        samples = distance.read(np.array(rows), "(u, v)", like=bins, check_table=np.asarray)
        both = distance.prepared_here(samples)
        return float(distance.between(both, both, np.array([0]), np.array([1]))[0])

    @cached_property
    def _by_size(self) -> dict[int, tuple[Distance, Collection]]:
        return {}

    def _calibrated(self, n_bins: int) -> tuple[Distance, Collection]:
        if n_bins not in self._by_size:
            distance = make_distance(self.distance, self.params)
            uniform = distance.read(np.ones((1, n_bins)), "u", self.support)
            self._by_size[n_bins] = distance.calibrated(uniform, uniform), uniform
        return self._by_size[n_bins]


def _as_row(histogram: ArrayLike, name: str) -> Array:
    row = as_floats(histogram, name)
    if sparse.issparse(histogram) and row.shape[0] == 1:
        row = row.ravel()
    if row.ndim != 1 or not len(row):
        raise ValueError(f"{name} must be one flat histogram; got shape {row.shape}.")
    return row
