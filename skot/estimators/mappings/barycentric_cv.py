from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from itertools import product
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from joblib import effective_n_jobs
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.validation import check_is_fitted

from skot._progress import reports_fit, steps
from skot._typing import Array, ArrayLike, Metric
from skot._validation import check_number, check_option
from skot.backends.jobs import map_chunks
from skot.backends.threads import row_slices
from skot.estimators.common.array_api import fits_arrays, returns_arrays
from skot.estimators.common.domains import Domains
from skot.estimators.mappings.barycentric import BarycentricMapping
from skot.estimators.mappings.base import Mapping, PropagationMixin
from skot.measures.labels import class_codes
from skot.metrics.distances.discrepancy import EnergyDistanceTo
from skot.metrics.scorers.target import TARGET_SCORERS, consistency_score
from skot.solvers.linear.options import Options
from skot.solvers.linear.penalised.descent import require_room_for_descent

_MATCHING_REGS = (0.01, 0.03, 0.1, 0.3, 1.0)  # the default of `regs`
_CLASSIFYING_REGS = (0.1, 0.3, 1.0, 2.0, 4.0)  # what that becomes when there are classes
# From about twice `reg`, the classes part by themselves.
CLASS_RATIOS = (0.0, 1.5, 3.0)
_NEAR_BEST = 0.02  # as a share of the best score
# What a `BarycentricMapping` learns. The search keeps those of its final fit as its own.
_FITTED = [
    "X_target_",
    "target_weight_",
    "source_weight_",
    "transport_",
    "n_iter_",
    "_cloud",
    "_knots",
    "_corrections",
]


class BarycentricMappingCV(PropagationMixin, Mapping):
    """A `BarycentricMapping` whose `reg` and `class_reg` are chosen without target labels.

    It walks the values of `reg` from the largest down, each solve starting from the last, which is faster
    than `GridSearchCV`. Given classes and `X_target`, it looks for the map that classifies the target best;
    otherwise, for the one whose images resemble the target most.

    Parameters
    ----------
    regs : sequence of float, default=(0.01, 0.03, 0.1, 0.3, 1.0)
        The values of `reg` to try; 0 is allowed.
    class_reg : float, sequence of float or "auto", default=0.0
        The values to try with each. Given classes, "auto" tunes for a classifier: it tries 0, 1.5 and 3 times
        `reg`, and puts (0.1, 0.3, 1, 2, 4) in place of the default `regs`. Without classes it is 0.
    cv : int, splitter or iterable of splits, default=5
        How to hold out source rows; an integer is that many shuffled folds. The scorers that judge by the
        target rows need none, so with them `class_reg="auto"` ignores an integer.
    scoring : callable, default=None
        `scoring(mapping, X, y)` of a fitted `BarycentricMapping` and held-out source rows, as arrays;
        higher is better. By default `skot.metrics.consistency_score` if it has classes to classify, and
        else the mapping's own `score`.
    metric, metric_params, tau, mass, reference, n_reference, solver, tol, max_iter, backend, solver_params
    class_penalty, laplacian_reg, laplacian_type, n_neighbors, outer_tol, max_outer_iter
        As in `BarycentricMapping`.
    n_jobs : int, default=None
        The number of joblib workers among which the folds, or else the values of `reg`, are shared.
    random_state : int, RandomState or None, default=0
        Shuffles the folds, scrambles the reference points and seeds a stochastic solver.
    verbose : bool, default=False

    Attributes
    ----------
    reg_, class_reg_ : float
        The values with the best mean score; of tied ones, the largest `reg` and the first `class_reg`.
        With classes and the default scoring, the smallest `reg` that comes within 2 % of the best.
    regs_ : ndarray of shape (n_regs,)
        The values tried.
    scores_ : ndarray of shape (n_splits, n_regs) or (n_splits, n_regs, n_class_regs)
        The scores, in that order. The last axis is absent if `class_reg` is one number.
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
        regs: Sequence[float] = _MATCHING_REGS,
        *,
        class_reg: float | Sequence[float] | str = 0.0,
        cv: Any = 5,
        scoring: Callable[..., float] | None = None,
        metric: Metric = "sqeuclidean",
        metric_params: dict[str, Any] | None = None,
        tau: float | tuple[float, float] | None = None,
        mass: float | None = None,
        class_penalty: str = "lpl1",
        laplacian_reg: float = 0.0,
        laplacian_type: str = "position",
        n_neighbors: int = 5,
        outer_tol: float = 0.01,
        max_outer_iter: int = 300,
        reference: str | None = None,
        n_reference: int = 1024,
        solver: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        backend: str = "auto",
        solver_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.regs = regs
        self.cv = cv
        self.scoring = scoring
        self.metric = metric
        self.metric_params = metric_params
        self.tau = tau
        self.mass = mass
        self.class_reg = class_reg
        self.class_penalty = class_penalty
        self.laplacian_reg = laplacian_reg
        self.laplacian_type = laplacian_type
        self.n_neighbors = n_neighbors
        self.outer_tol = outer_tol
        self.max_outer_iter = max_outer_iter
        self.reference = reference
        self.n_reference = n_reference
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.backend = backend
        self.solver_params = solver_params
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "reg_" in state and "regs_" not in state:  # Format 1
            self.regs_ = np.array(self.regs, float)
            self.class_reg_ = 0.0

    @fits_arrays
    @reports_fit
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
        """Choose the parameters, then learn the map on all rows.

        Takes the arguments of `BarycentricMapping.fit`, and `groups` of shape (n_samples,) for `cv`.
        """
        self._fit(self._check_domains(X, y, X_target, y_target, sample_weight, target_weight), groups)
        return self

    def _fit(self, domains: Domains | None, groups: ArrayLike = None) -> None:
        if not (self.scoring is None or callable(self.scoring)):
            raise ValueError(
                f"scoring must be None or a callable scoring(mapping, X, y); got {self.scoring!r}."
            )
        has_classes = domains is not None and not domains.is_reference and class_codes(domains.y) is not None
        self.regs_ = _checked_values(self.regs, "regs")
        if has_classes and isinstance(self.class_reg, str) and tuple(self.regs_) == _MATCHING_REGS:
            self.regs_ = np.array(_CLASSIFYING_REGS)
        descending = np.argsort(-self.regs_, kind="stable")
        mapping = self._candidate()
        path = [mapping._options(reg, None) for reg in self.regs_[descending].tolist()]
        class_regs = self._class_regs(self.regs_[descending], has_classes)
        scores = np.empty((0, *class_regs.shape))
        if domains is not None:
            if self.laplacian_reg or class_regs.any():
                require_room_for_descent((len(domains.X), len(domains.Y)))
            scoring = self.scoring or (consistency_score if has_classes else None)
            scores = self._search(domains, groups, path, class_regs, scoring)
        row, column = _best(scores.sum(axis=0), is_frugal=has_classes and self.scoring is None)
        self.reg_ = path[row].reg
        self.class_reg_ = float(class_regs[row, column])
        kept = 0 if isinstance(self.class_reg, Real) else slice(None)
        self.scores_ = scores[:, np.argsort(descending)][..., kept]
        if domains is None:
            self._become_identity()
        else:
            next(mapping._fit_along(domains, [path[row]], [[self.class_reg_]], None))
            self.__dict__.update({name: getattr(mapping, name) for name in _FITTED})

    def _chosen(self) -> BarycentricMapping:
        check_is_fitted(self)
        mapping = self._candidate()
        names = *_FITTED, "feature_names_in_"
        mapping.__dict__.update({name: value for name, value in vars(self).items() if name in names})
        return mapping

    def _move(self, rows: Array, inverse: bool) -> Array:
        return self._chosen()._move(rows, inverse)

    @returns_arrays
    def sample_paths(self, X: ArrayLike, times: ArrayLike, random_state: Any = None) -> Array:
        """Draw a path of the Schrödinger bridge from each row, as `BarycentricMapping.sample_paths` does."""
        return self._chosen().sample_paths(X, times, random_state)

    def _class_regs(self, regs: Array, has_classes: bool) -> Array:
        if isinstance(self.class_reg, str):
            check_option(self.class_reg, "Unless it holds numbers, class_reg", ("auto",))
            return np.outer(regs, CLASS_RATIOS if has_classes else [0.0])
        values = [self.class_reg] if isinstance(self.class_reg, Real) else self.class_reg
        return np.tile(_checked_values(values, "class_reg"), (len(regs), 1))

    def _search(
        self, domains: Domains, groups: ArrayLike, path: list[Options], class_regs: Array, scoring: Any
    ) -> Array:
        if isinstance(self.class_reg, str) and isinstance(self.cv, Integral) and scoring in TARGET_SCORERS:
            everything = np.arange(len(domains.X))
            splits = [(everything, everything)]
            parts = row_slices(len(path), effective_n_jobs(self.n_jobs))
        else:
            splits = self._splits(domains, groups)
            parts = [slice(None)]
        distance = EnergyDistanceTo(self._as_vectors(domains.Y), domains.b)
        task = partial(_score_path, self._candidate(), domains, path, class_regs, scoring, distance)
        found = map_chunks(task, list(product(splits, parts)), self.n_jobs, "searches", nogil=False)
        if np.isnan(scores := np.concatenate(list(found))).any():
            raise ValueError("scoring returned NaN.")
        return scores.reshape(len(splits), *class_regs.shape)

    def _splits(self, domains: Domains, groups: ArrayLike) -> list[tuple[Array, Array]]:
        cv = self.cv
        # Rows often come sorted by class, and a fold without some class would be a shift of its own.
        if isinstance(cv, Integral):
            cv = KFold(cv, shuffle=True, random_state=self.random_state)
        splits = list(check_cv(cv).split(domains.X, domains.y, groups))
        splits = [split for split in splits if all(domains.a[rows].any() for rows in split)]
        if not splits:
            raise ValueError("cv gives no split with positive sample_weight on both sides.")
        return splits

    def _candidate(self) -> BarycentricMapping:
        candidate = BarycentricMapping()
        shared = vars(candidate).keys() & (vars(self).keys() - {"verbose"})
        candidate.__dict__.update({name: getattr(self, name) for name in shared})
        candidate.n_features_in_ = self.n_features_in_
        candidate._on_sphere = self._on_sphere
        return candidate


def _best(scores: Array, is_frugal: bool) -> tuple[int, int]:
    """Rows fall in `reg`. A large one shrinks the images, which can harm a predictor, so must earn it."""
    row = scores.max(axis=1).argmax()
    if is_frugal:
        row = np.flatnonzero(scores.max(axis=1) >= scores.max() - _NEAR_BEST * abs(scores.max()))[-1]
    return int(row), int(scores[row].argmax())


def _checked_values(values: Any, name: str) -> Array:
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"{name} must be a sequence of at least one number; got {values!r}.")
    return np.array([check_number(value, f"Each of {name}") for value in values])


def _score_path(
    mapping: BarycentricMapping,
    domains: Domains,
    path: list[Options],
    class_regs: Array,
    scoring: Callable[..., float] | None,
    distance: EnergyDistanceTo,
    chunk: tuple[tuple[Array, Array], slice],
) -> list[float]:
    """Score one part of the path on one split."""
    mapping = copy(mapping)
    train, test = map(domains.source_rows, chunk[0])
    path, class_regs = path[chunk[1]], class_regs[chunk[1]]
    settings = [
        (options.reg, value) for options, row in zip(path, class_regs.tolist(), strict=True) for value in row
    ]
    weights = {"sample_weight": test.a} if scoring in TARGET_SCORERS else {}
    scores = []
    fits = mapping._fit_along(train, path, class_regs.tolist(), None)
    for setting, _ in zip(steps(settings, "settings", len(settings)), fits, strict=True):
        mapping.reg, mapping.class_reg = setting
        if scoring:
            scores.append(scoring(mapping, test.X, test.y, **weights))
        else:
            scores.append(-distance(mapping._as_vectors(mapping._apply(test.X)), test.a))
    return scores
