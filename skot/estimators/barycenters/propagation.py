from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

from skot._arrays import to_host
from skot._frames import column_labels
from skot._memory import require_room
from skot._progress import reports_fit, reports_progress, steps
from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_count, check_magnitude, check_number
from skot._warnings import warn
from skot.estimators.common.base import Estimator, FloatTransformerMixin
from skot.estimators.common.checks import check_rows, dense
from skot.geometry import PointCloud
from skot.measures.bins import aligned_support
from skot.measures.reading import read_collection
from skot.numerics.stopping import budget_of, warn_unless_converged
from skot.solvers.barycenter.dispatch import Method
from skot.solvers.barycenter.kernel import BinCosts
from skot.solvers.barycenter.propagation import propagate_entropic, propagate_on_line, split_between_bins
from skot.solvers.barycenter.quantile import line_barycenter


class HistogramPropagation(ClassNamePrefixFeaturesOutMixin, FloatTransformerMixin, Estimator):
    """Semi-supervised learning of histograms: the labelled rows' spread to the others along a graph.

    It minimises the transport costs between neighbours, so a peak slides from one labelled row to the next
    where label propagation would give two peaks (Solomon et al., 2014; Peyré and Cuturi, *Computational
    Optimal Transport*, Remark 9.9).

    Parameters
    ----------
    n_neighbors : int, default=7
        Each row is joined to so many of the nearest, unless `fit` gets a graph.
    support, metric
        The bins and the cost between them, which must be symmetric, as in `WassersteinBarycenter`.
    reg : float, default=None
        Regularisation without units. None is 0 on a line under the squared cost, where the answer is exact up
        to the bins' width, and else 0.01. Entropy blurs the histograms more with each edge from a label.
    epsilon : float, default=None
        Regularisation in cost units. Overrides `reg`.
    tol : float, default=1e-4
        The mean L1 error of the entropic plans' marginals.
    max_iter : int, default=None
        None goes on for as long as there is progress.
    verbose : bool, default=False

    Attributes
    ----------
    histograms_ : ndarray of shape (n_samples, n_bins)
        Each sums to 1. A row with no path to a label takes the histogram of the nearest that has one.
    support_ : ndarray of shape (n_bins, d)
    epsilon_ : float
    n_iter_, n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> import numpy as np
    >>> from skot import HistogramPropagation
    >>> y = [[1, 0, 0], [np.nan] * 3, [0, 0, 1]]
    >>> HistogramPropagation(1).fit([[0], [1], [2]], y).histograms_[1]
    array([0., 1., 0.])
    """

    def __init__(
        self,
        n_neighbors: int = 7,
        *,
        support: Any = None,
        metric: Metric = "sqeuclidean",
        reg: float | None = None,
        epsilon: float | None = None,
        tol: float = 1e-4,
        max_iter: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.support = support
        self.metric = metric
        self.reg = reg
        self.epsilon = epsilon
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    @reports_fit
    def fit(self, X: ArrayLike, y: ArrayLike, *, affinity: Any = None) -> Self:
        """Find the histograms of the unlabelled rows.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
        y : array-like of shape (n_samples, n_bins) or (n_samples,)
            Histograms, with a row of NaN where unknown. A flat array holds numbers, each a single peak, and
            its distinct values are the bins.
        affinity : sparse matrix or array-like of shape (n_samples, n_samples), default=None
            The weights of a graph to use in place of the neighbours. It is made symmetric.
        """
        rows = check_rows(self, X, reset=True)
        check_magnitude(rows, "X")
        known, table, self._support = self._check_labels(y, len(rows))
        require_room("A table of histograms", (len(rows), table.shape[1]), 8, "Round y, or use fewer bins.")
        samples = read_collection(table, "y", self._support, self.metric)
        tol = check_number(self.tol, "tol", positive=True)
        method = Method(reg=self.reg, epsilon=self.epsilon, metric=self.metric, tol=tol)
        method = method.settled(samples, np.full(len(known), 1 / len(known)))
        budget = budget_of(self.max_iter)
        if method.solver == "lp" or not (method.debias or method.solver == "quantile"):
            raise ValueError("Off a line, propagation needs reg or epsilon above 0, and a symmetric cost.")
        weights = self._graph(rows, affinity)
        parts = connected_components(weights)[1]
        is_reached = np.isin(parts, parts[known])
        histograms = np.zeros((len(rows), table.shape[1]))
        histograms[known] = samples.matrix().toarray()
        problem = weights[is_reached][:, is_reached], np.cumsum(is_reached)[known] - 1, histograms[known]
        if len(free := np.setdiff1d(np.flatnonzero(is_reached), known)) and method.epsilon:
            spread = method.bins.spread(*2 * [histograms[known].mean(axis=0)])
            histograms[free], error = propagate_entropic(
                *problem, BinCosts(method.bins), spread, method.epsilon, self.tol, budget
            )
            warn_unless_converged("The propagation", error, self.tol, budget.used)
        elif len(free):
            histograms[free] = propagate_on_line(*problem, samples.points[:, 0])
        if not is_reached.all():
            warn(f"{np.sum(~is_reached)} rows have no path to a labelled one: raise n_neighbors.")
            nearest = _nearest(rows[~is_reached], rows[is_reached], 1)[0][:, 0]
            histograms[~is_reached] = histograms[is_reached][nearest]
        self.histograms_ = histograms
        self.support_ = samples.points
        self.epsilon_ = method.epsilon
        self._rows = rows.copy()
        self.n_iter_ = max(budget.used, 1)
        self._n_features_out = histograms.shape[1]
        return self

    def _check_labels(self, y: ArrayLike, n_rows: int) -> tuple[Array, Any, Any]:
        if y is None:
            raise ValueError("HistogramPropagation requires y to be passed, but the target y is None.")
        checks = {"accept_sparse": "csr", "ensure_2d": False, "ensure_all_finite": "allow-nan"}
        labels = dense(check_array(to_host(y), input_name="y", dtype=np.float64, **checks), "y")
        known = np.flatnonzero(~np.isnan(labels).reshape(len(labels), -1).all(axis=1))
        if len(labels) != n_rows or not len(known):
            raise ValueError(f"y must have a row for each of the {n_rows} of X, and not all of them NaN.")
        if labels.ndim == 2:
            return known, labels[known], aligned_support(self.support, self.metric, column_labels(y))
        if self.support is not None:
            raise ValueError("With a support, y must hold a histogram for each row.")
        values, bins = np.unique(labels[known], return_inverse=True)
        return known, sparse.eye_array(len(values), format="csr")[bins], values

    def _graph(self, rows: Array, affinity: Any) -> Any:
        n = len(rows)
        count = check_count(self.n_neighbors, "n_neighbors")
        if affinity is None:
            near = _nearest(rows, rows, count + 1)[0]
            starts = near.shape[1] * np.arange(n + 1)
            affinity = sparse.csr_array((np.ones(near.size), near.ravel(), starts), (n, n))
        checked = check_array(affinity, accept_sparse="csr", dtype=np.float64, input_name="affinity")
        weights = sparse.csr_array(checked)
        if weights.shape != (n, n) or weights.min() < 0:
            raise ValueError(f"affinity must have shape {(n, n)} and no negative entry.")
        upper = sparse.triu(weights.maximum(weights.T), k=1, format="csr")
        return upper + upper.T

    def fit_transform(self, X: ArrayLike, y: ArrayLike = None, **params: Any) -> Array:
        """Fit, and return `histograms_`."""
        return self.fit(X, y, **params).histograms_.astype(self._rows.dtype)

    @reports_progress
    def transform(self, X: ArrayLike) -> Array:
        """Give each row the barycenter of its nearest training rows, weighted by inverse squared distance."""
        check_is_fitted(self, "histograms_")
        rows = check_rows(self, X, reset=False)
        near, squares = _nearest(rows, self._rows, self.n_neighbors)
        closeness = np.divide(squares[:, :1], squares, out=np.ones_like(squares), where=squares > 0)
        samples = read_collection(self.histograms_, "y", self._support, self.metric)
        found = self.histograms_[near[:, 0]]
        equal_shares = np.full(len(samples), 1 / len(samples))
        method = Method(epsilon=self.epsilon_, metric=self.metric).settled(samples, equal_shares)
        for i in steps(np.flatnonzero(closeness[:, 1:].any(axis=1)), "rows", len(rows)):
            found[i] = self._between(method, samples.take(near[i]), closeness[i])
        return found.astype(rows.dtype)

    def _between(self, method: Method, neighbours: Any, weights: Array) -> Array:
        if self.epsilon_:
            return method.average(neighbours, weights).weights
        free = line_barycenter(neighbours, weights / weights.sum(), None)
        return split_between_bins(free.points.T, free.weights, self.support_[:, 0])[0]


def _nearest(rows: Array, among: Array, count: int) -> tuple[Array, Array]:
    arcs = PointCloud(rows, among).nearest(count)
    return arcs.columns.reshape(len(rows), -1), arcs.costs.reshape(len(rows), -1)
