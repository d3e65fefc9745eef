from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassifierMixin

from skot._progress import reports_fit
from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_count, check_flag, check_optional_count, generator
from skot._warnings import warn_unconverged
from skot.estimators.adaptation.predictor import ClassifierWrapper
from skot.estimators.common.checks import check_groups
from skot.estimators.common.domains import Domains
from skot.geometry import PointCloud
from skot.geometry.reg_unit import inlying_weights, reg_unit
from skot.geometry.spread import draw_by_weight
from skot.solvers.barycenter.alignment import clip_outliers
from skot.solvers.learning.proportions import Source, discriminants, estimate_proportions, projecting_helps
from skot.solvers.linear.options import Options
from skot.solvers.linear.penalised.penalties import reciprocal

# Every class stays known to the estimator, however rare it is in the target.
_LEAST_RATIO = 1e-6


class LabelShiftClassifier(ClassifierMixin, ClassifierWrapper):
    """A classifier for a target whose classes look like the source's, but come in other proportions.

    It finds the proportions under which the source is cheapest to transport to the target (Redko, Courty,
    Flamary and Tuia, 2019; Freulon, Bigot and Hejblum, 2023), and trains on the source reweighted to them.
    Any other shift between the domains biases the proportions.

    Parameters
    ----------
    estimator : classifier, default=None
        Any classifier; a `LogisticRegression` by default. One that takes no `sample_weight` is trained on
        rows repeated in proportion.
    reg : float, default=0.01
    epsilon, metric, metric_params
        As in `BarycentricMapping`. A large `reg` favours the classes nearest to the target's centre.
    project : bool or "auto", default="auto"
        Transport along the linear discriminants alone, since features that are mere noise pull the estimate
        towards the source's proportions. "auto" does so if that makes nearest neighbours agree more on the
        source's classes, unless `epsilon` or `metric` is set.
    max_samples : int or None, default=2500
        At most so many rows of each domain are used for the proportions, with more for rare classes than
        their share. The estimator is trained on all.
    max_iter : int, default=100
    tol : float, default=1e-5
        Stop when a step lowers the transport objective by less than this many spreads.
    random_state : int, RandomState or None, default=0
        Draws those rows.
    verbose : bool, default=False

    Attributes
    ----------
    source_proportions_, target_proportions_ : ndarray of shape (n_classes,)
        In the order of `classes_`.
    estimator_ : estimator
    classes_ : ndarray of shape (n_classes,)
    X_target_, target_weight_, n_iter_, n_features_in_, feature_names_in_
        As in `BarycentricMapping`.

    Examples
    --------
    >>> from skot import LabelShiftClassifier
    >>> model = LabelShiftClassifier().fit([[0], [9]], ["a", "b"], X_target=[[0], [1], [0], [9]])
    >>> model.target_proportions_.round(2)
    array([0.75, 0.25])
    """

    __metadata_request__fit: ClassVar = {"groups": True}
    _learns_on_target = False

    def __init__(
        self,
        estimator: Any = None,
        *,
        reg: float = 0.01,
        epsilon: float | None = None,
        metric: Metric = "sqeuclidean",
        metric_params: dict[str, Any] | None = None,
        project: bool | str = "auto",
        max_samples: int | None = 2500,
        max_iter: int = 100,
        tol: float = 1e-5,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.estimator = estimator
        self.reg = reg
        self.epsilon = epsilon
        self.metric = metric
        self.metric_params = metric_params
        self.project = project
        self.max_samples = max_samples
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    @reports_fit
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        X_target: ArrayLike = None,
        sample_weight: ArrayLike = None,
        target_weight: ArrayLike = None,
        groups: ArrayLike = None,
    ) -> Self:
        """Estimate the proportions in `X_target`, and train. Without it, warn and train as usual.

        `groups`, of shape (n_samples,), names each row's source domain. Each is transported to the target
        by itself, under the same proportions; one that lacks some classes borrows the others' rows of those.
        """
        options = Options(self.reg, self.epsilon, "auto", self.tol, check_count(self.max_iter, "max_iter"))
        if not options.is_entropic:
            raise ValueError("LabelShiftClassifier needs reg or epsilon above 0.")
        X, y, weights = self._check_source(X, y, sample_weight)
        domains = self._check_domains(X, y, weights, X_target, None, target_weight)
        self.source_proportions_ = np.bincount(y, weights) / weights.sum()
        self.target_proportions_ = self.source_proportions_.copy()
        n_iter = 1
        if domains is not None:
            sources = np.zeros(len(X), int) if groups is None else check_groups(groups, len(X))[1]
            self.target_proportions_, n_iter = self._estimate(domains, y, sources, options)
            class_ratios = self.target_proportions_ * reciprocal(self.source_proportions_)
            weights = weights * np.maximum(class_ratios, _LEAST_RATIO)[y]
        self.estimator_ = self._fit_clone(X, self.classes_[y], weights)
        self.n_iter_ = n_iter
        return self

    def _projects(self, X: Array, y: Array) -> bool:
        if isinstance(self.project, str) and self.project == "auto":
            return self.epsilon is None and self.metric == "sqeuclidean" and projecting_helps(X, y)
        return check_flag(self.project, "Unless 'auto', project")

    def _without_outliers(self, domains: Domains, y: Array) -> tuple[Array, Array, Array, Array]:
        """The shares would go wherever they make an outlier's move a little shorter."""
        X, Y = domains.X, domains.Y
        cloud = PointCloud(X, Y, self.metric, metric_params=self.metric_params)
        if inlying := inlying_weights(cloud, domains.a, domains.b, y):
            return X, Y, *inlying
        # A whole class lies far out. Nearer, it is still apart, and leaves the search a gentler slope.
        points = clip_outliers(np.vstack([X, Y], dtype=np.float64), np.append(domains.a, domains.b))[0]
        return points[: len(X)], points[len(X) :], domains.a, domains.b

    def _estimate(self, domains: Domains, y: Array, sources: Array, options: Options) -> tuple[Array, int]:
        limit = check_optional_count(self.max_samples, "max_samples")
        rng = generator(self.random_state)
        present = np.flatnonzero(self.source_proportions_)
        X, Y, a, b = self._without_outliers(domains, y)
        columns, b = draw_by_weight(b, limit, rng)
        Y = Y[columns]
        drawn = draw_by_weight(a, limit, rng)[0]
        if self._projects(X[drawn], y[drawn]) and (axes := discriminants(X[drawn], y[drawn])) is not None:
            X, Y = X @ axes, Y @ axes
        cloud = PointCloud(X, Y, self.metric, metric_params=self.metric_params)
        start = self.source_proportions_[present]
        quotas = [limit and int(limit * (share + 1 / len(start)) / 2) + 1 for share in start]
        parts = []
        for source in np.unique(sources[a > 0]):
            members = [a * (y == label) for label in present]
            is_here = sources == source
            own = [everyone * is_here if (everyone * is_here).any() else everyone for everyone in members]
            draws = [draw_by_weight(masses, quota, rng) for masses, quota in zip(own, quotas, strict=True)]
            rows, shares = zip(*draws, strict=True)
            classes = np.repeat(np.arange(len(rows)), list(map(len, rows)))
            parts.append(Source(cloud.take(np.concatenate(rows)), classes, np.concatenate(shares)))
        unit = float(np.mean([reg_unit(part.cloud, part.weights * start[part.classes], b) for part in parts]))
        epsilon = options.resolve_epsilon(lambda: unit)
        found = estimate_proportions(parts, b, start, epsilon, unit, self.tol, self.max_iter)
        if not found.converged:
            warn_unconverged(
                f"The proportions had not settled after {found.n_iter} steps. Raise max_iter, tol or reg."
            )
        return np.bincount(present, found.shares, len(self.classes_)), found.n_iter
