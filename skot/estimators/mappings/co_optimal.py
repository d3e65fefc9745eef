from dataclasses import replace
from typing import Any

import numpy as np

from skot._validation import check_optional_number
from skot.estimators.common.domains import Domains
from skot.estimators.mappings.row_matching import MergedDomains, RowMatching, class_penalties
from skot.solvers.co_optimal.dispatch import centred_tables, co_match, make_axis, make_co_problem
from skot.solvers.linear.options import Options

_NO_LABELS = None, None


class CoOptimalMapping(RowMatching):
    """Adapt between tables with different features, by matching their rows and their columns at once.

    It suits tables whose columns measure like things under other names, orders or resolutions. Entries are
    compared as they are, so give both sides like units. `transform` sends a training row to the mean of the
    target rows that it is matched with, and other rows follow as in `GromovWassersteinMatching`.

    Parameters
    ----------
    reg : float, default=0.0
        Regularisation without units, as in `solve_coot`; 0 gives sparse plans.
    epsilon, tau, column_reg, column_tau, n_init, tol, max_iter, n_jobs
        As in `solve_coot`.
    reference : {"normal", "uniform"}, default=None
    n_reference : int, default=1024
        As in `BarycentricMapping`.
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    matching_ : ndarray of shape (n_samples,)
        The target row to which each training row sends the most mass, or -1 if it sends none.
    column_matching_ : ndarray of shape (n_features,)
        Likewise for the columns.
    column_plan_ : ndarray of shape (n_features, n_target_features)
    transport_ : Transport
        Between the rows. With `y_target`, its cost includes the penalties on pairs of unlike classes. For
        the identity, it and those above are None.
    X_target_ : ndarray of shape (n_targets, n_target_features)
    target_weight_ : ndarray of shape (n_targets,)
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> from skot import CoOptimalMapping
    >>> X, X_target = [[1, 10], [2, 30], [4, 20]], [[30, 2], [20, 4], [10, 1]]
    >>> mapping = CoOptimalMapping().fit(X, X_target=X_target)
    >>> mapping.matching_, mapping.column_matching_
    (array([2, 0, 1]), array([1, 0]))
    """

    def __init__(
        self,
        reg: float = 0.0,
        *,
        epsilon: float | None = None,
        tau: float | tuple[float, float] | None = None,
        column_reg: float | None = None,
        column_tau: float | tuple[float, float] | None = None,
        n_init: int | str = "auto",
        reference: str | None = None,
        n_reference: int = 1024,
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.reg = reg
        self.epsilon = epsilon
        self.tau = tau
        self.column_reg = column_reg
        self.column_tau = column_tau
        self.n_init = n_init
        self.reference = reference
        self.n_reference = n_reference
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, domains: Domains | None) -> None:
        options = Options(self.reg, self.epsilon, "auto", self.tol, self.max_iter)
        column_reg = check_optional_number(self.column_reg, "column_reg")
        if domains is None:
            self.matching_ = self.column_matching_ = self.column_plan_ = None
            self._become_identity()
            return
        merged = MergedDomains.of(domains)
        X, Y = centred_tables(merged.X, merged.Y)
        rows = make_axis(X, Y, (merged.a, merged.b), self.tau, None, _NO_LABELS, "row")
        column_tau = self.tau if self.column_tau is None else self.column_tau
        columns = make_axis(X.T, Y.T, (None, None), column_tau, None, _NO_LABELS, "column")
        column_options = options if column_reg is None else replace(options, reg=column_reg, epsilon=None)
        problem = make_co_problem(rows, columns, options, column_options)
        if domains.y_target is not None:
            penalties = class_penalties(domains, problem.spread).toarray()
            problem = replace(problem, rows=replace(problem.rows, own_cost=penalties))
        found = co_match(problem, options, self.n_init, self.n_jobs, self.random_state)
        self._keep_plan(found.rows, merged, domains)
        self.column_matching_ = found.columns.matching()
        self.column_plan_ = found.columns.apply(np.eye(Y.shape[1]))
        self.n_iter_ = found.n_iter
