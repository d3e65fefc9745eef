"""`BarycentricMappingCV`."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.parallel import Parallel, delayed

from skot._storage import public
from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_number
from skot.estimators.adaptation.barycentric import BarycentricMapping
from skot.estimators.adaptation.domains import Domains
from skot.estimators.adaptation.plan_mapping import PlanMapping
from skot.metrics.energy import EnergyDistanceTo
from skot.solvers.options import Options


@public("skot")
class BarycentricMappingCV(PlanMapping):
    """A `BarycentricMapping` whose `reg` is chosen by cross-validation, without target labels.

    Each fold holds out source rows and keeps the whole target. It walks the values from the largest down,
    each solve starting from the last, which is faster than `GridSearchCV`.

    Parameters
    ----------
    regs : sequence of float, default=(0.01, 0.03, 0.1, 0.3, 1.0)
        The values of `reg` to try. 0 is allowed.
    cv : int, splitter or iterable of splits, default=5
        An integer is that many shuffled folds.
    scoring : callable, default=None
        `scoring(mapping, X, y)` of a fitted `BarycentricMapping` and held-out source rows, as arrays;
        higher is better. By default, the mapping's own `score`.
    metric, metric_params, tau, mass, reference, n_reference, solver, tol, max_iter, backend, solver_params
        As in `BarycentricMapping`.
    n_jobs : int, default=None
        The number of joblib workers among which the folds are shared.
    random_state : int, RandomState or None, default=0
        Shuffles the folds, scrambles the reference points and seeds a stochastic solver.

    Attributes
    ----------
    reg_ : float
        The value with the best mean score; of tied ones, the largest.
    scores_ : ndarray of shape (n_splits, n_regs)
        Held-out scores, in the order of `regs`.
    transport_, X_target_, source_weight_, target_weight_, n_iter_, n_features_in_, feature_names_in_
        As in `BarycentricMapping`, for the final fit on all rows.

    Examples
    --------
    >>> import numpy as np
    >>> from skot import BarycentricMappingCV
    >>> X, X_target = np.random.default_rng(0).normal(size=(2, 200, 2))
    >>> BarycentricMappingCV(regs=[0.05, 5.0]).fit(X, X_target=X_target + 3).reg_
    0.05
    """

    def __init__(
        self,
        regs: Sequence[float] = (0.01, 0.03, 0.1, 0.3, 1.0),
        *,
        cv: Any = 5,
        scoring: Callable[..., float] | None = None,
        metric: Metric = "sqeuclidean",
        metric_params: dict[str, Any] | None = None,
        tau: float | tuple[float, float] | None = None,
        mass: float | None = None,
        reference: str | None = None,
        n_reference: int = 1024,
        solver: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        backend: str = "auto",
        solver_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.regs = regs
        self.cv = cv
        self.scoring = scoring
        self.metric = metric
        self.metric_params = metric_params
        self.tau = tau
        self.mass = mass
        self.reference = reference
        self.n_reference = n_reference
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.backend = backend
        self.solver_params = solver_params
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike = None,
        *,
        X_target: ArrayLike = None,
        y_target: ArrayLike = None,
        sample_weight: ArrayLike = None,
        target_weight: ArrayLike = None,
        groups: ArrayLike = None,
    ) -> Self:
        """Choose `reg`, then learn the map on all rows.

        Takes the arguments of `BarycentricMapping.fit`, and `groups` of shape (n_samples,) for `cv`.
        """
        self._fit(self._read_domains(X, y, X_target, y_target, sample_weight, target_weight), groups)
        return self

    def _fit(self, domains: Domains | None, groups: ArrayLike = None) -> None:
        regs = self._checked_regs()
        if not (self.scoring is None or callable(self.scoring)):
            raise ValueError(
                f"scoring must be None or a callable scoring(mapping, X, y); got {self.scoring!r}."
            )
        if domains is None:
            self.reg_, self.scores_ = float(regs.max()), np.empty((0, len(regs)))
            self._become_identity()
            return
        descending = np.argsort(-regs, kind="stable")
        path = [self._options(reg, None) for reg in regs[descending].tolist()]
        distance = EnergyDistanceTo(domains.Y, domains.b)
        scores = Parallel(self.n_jobs)(
            delayed(_score_path)(self._candidate(), domains, split, path, self.scoring, distance)
            for split in self._splits(domains, groups)
        )
        if np.isnan(scores).any():
            raise ValueError("scoring returned NaN.")
        best = path[np.mean(scores, axis=0).argmax()]
        self.reg_, self.scores_ = best.reg, np.array(scores)[:, np.argsort(descending)]
        next(self._fit_along(domains, [best], None))

    def _checked_regs(self) -> Array:
        if np.ndim(self.regs) != 1 or not len(self.regs):
            raise ValueError(f"regs must be a sequence of at least one number; got {self.regs!r}.")
        return np.array([check_number(reg, "Each of regs") for reg in self.regs])

    def _splits(self, domains: Domains, groups: ArrayLike) -> list[tuple[Array, Array]]:
        cv = 5 if self.cv is None else self.cv
        # Rows often come sorted by class, and a fold without some class would be a shift of its own.
        cv = (
            KFold(cv, shuffle=True, random_state=self.random_state)
            if isinstance(cv, Integral)
            else check_cv(cv)
        )
        splits = [
            split
            for split in cv.split(domains.X, domains.y, groups)
            if all(domains.a[rows].any() for rows in split)
        ]
        if not splits:
            raise ValueError("cv gives no split with positive sample_weight on both sides.")
        return splits

    def _candidate(self) -> BarycentricMapping:
        candidate = BarycentricMapping()
        shared = candidate.get_params().keys() & self.get_params(deep=False).keys()
        candidate.set_params(**{name: getattr(self, name) for name in shared})
        candidate.n_features_in_ = self.n_features_in_
        return candidate


def _score_path(
    mapping: BarycentricMapping,
    domains: Domains,
    split: tuple[Array, Array],
    path: list[Options],
    scoring: Callable[..., float] | None,
    distance: EnergyDistanceTo,
) -> list[float]:
    train, test = map(domains.source_rows, split)
    scores = []
    for options, _ in zip(path, mapping._fit_along(train, path, None), strict=True):
        mapping.reg = options.reg
        scores.append(
            scoring(mapping, test.X, test.y) if scoring else -distance(mapping._apply(test.X), test.a)
        )
    return scores
