from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import Tags

from skot._typing import Array, Metric
from skot._validation import check_flag, check_structure
from skot._warnings import warn
from skot.estimators.common.domains import Domains
from skot.estimators.mappings.row_matching import MergedDomains, RowMatching, class_penalties
from skot.geometry import PointCloud
from skot.geometry.geodesic import geodesic_distances
from skot.solvers.gromov.low_rank import match_low_rank, reg_unit_of_sample
from skot.solvers.gromov.problem import make_gromov_problem
from skot.solvers.gromov.search import match
from skot.solvers.linear.options import Options

_DEFAULT_REG = 0.02


class GromovWassersteinMatching(RowMatching):
    """Match two data sets that share no features, by the distances within each.

    `transform` sends a training row to the mean of the target rows that it is matched with. Other rows follow
    a linear fit to those images, corrected by the residuals of their nearest training rows. A shape with
    symmetries has several equally good matchings: a few labels in `y_target` choose among them.

    Parameters
    ----------
    reg : float, default=0.02
        Regularisation without units; 0 gives a sparse plan.
    epsilon : float, default=None
        Regularisation in cost units, which are squared distances. Overrides `reg`.
    metric : str or callable, default="euclidean"
        The distances within each set. "sqeuclidean" stores no matrix. "geodesic" follows the graph of nearest
        neighbours. With "precomputed", the columns of a row are its distances to that side's training rows.
    metric_params : dict, default=None
        Keyword arguments of the metric. Those of "geodesic" are `metric`, which finds the neighbours, and
        `mode`: "distance" adds up the steps' lengths, and "connectivity" counts them.
    n_neighbors : int, default=10
        For "geodesic".
    normalize : bool, default=False
        Divide each set's distances by their largest. With `reg` alone the optimum does not depend on their
        units, but with `epsilon`, `tau`, `mass` or `semi_relaxed` it does, and the search prefers like units.
    rank : int, default=None
        Match so many groups of rows, and not single rows. It takes the place of `reg` and `epsilon`. With
        `metric="sqeuclidean"`, time and memory are then linear in the rows.
    loss, tau, mass, semi_relaxed, n_init, tol, max_iter, n_jobs, backend
        As in `solve_gromov`.
    reference : {"normal", "uniform"}, default=None
    n_reference : int, default=1024
        As in `BarycentricMapping`.
    random_state : int, RandomState or None, default=0
    verbose : bool, default=False

    Attributes
    ----------
    matching_ : ndarray of shape (n_samples,)
        The target row to which each training row sends the most mass, or -1 if it sends none. Entropy
        blurs close neighbours together, so use `reg=0` for a one-to-one matching.
    transport_ : GromovTransport or LowRankTransport
        None for the identity. With `y_target`, its cost includes the penalties on pairs of unlike classes.
    X_target_ : ndarray of shape (n_targets, n_target_features)
    target_weight_ : ndarray of shape (n_targets,)
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)

    Examples
    --------
    >>> from skot import GromovWassersteinMatching
    >>> matching = GromovWassersteinMatching(reg=0).fit([[0], [5], [15]], X_target=[[9, 12], [0, 0], [3, 4]])
    >>> matching.matching_, matching.transform([[10]]).round(3)
    (array([1, 2, 0]), array([[6., 8.]]))
    """

    def __init__(
        self,
        reg: float = _DEFAULT_REG,
        *,
        epsilon: float | None = None,
        metric: Metric = "euclidean",
        metric_params: dict[str, Any] | None = None,
        n_neighbors: int = 10,
        normalize: bool = False,
        rank: int | None = None,
        loss: str = "square",
        tau: float | tuple[float, float] | None = None,
        mass: float | None = None,
        semi_relaxed: bool = False,
        n_init: int | str = "auto",
        reference: str | None = None,
        n_reference: int = 1024,
        tol: float | None = None,
        max_iter: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        backend: str = "auto",
        verbose: bool = False,
    ) -> None:
        self.reg = reg
        self.epsilon = epsilon
        self.metric = metric
        self.metric_params = metric_params
        self.n_neighbors = n_neighbors
        self.normalize = normalize
        self.rank = rank
        self.loss = loss
        self.tau = tau
        self.mass = mass
        self.semi_relaxed = semi_relaxed
        self.n_init = n_init
        self.reference = reference
        self.n_reference = n_reference
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.backend = backend
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.metric == "precomputed"
        return tags

    def _fit(self, domains: Domains | None) -> None:
        options = Options(self.reg, self.epsilon, "auto", self.tol, self.max_iter)
        check_flag(self.normalize, "normalize")
        if domains is None:
            self.matching_ = None
            self._become_identity()
            return
        merged = MergedDomains.of(domains, can_merge=self.metric != "precomputed")
        relaxation: dict[str, Any] = {"tau": self.tau, "mass": self.mass, "semi_relaxed": self.semi_relaxed}
        structures = self._structure(merged.X, "X"), self._structure(merged.Y, "X_target")
        problem = make_gromov_problem(*structures, merged.a, merged.b, loss=self.loss, **relaxation)
        search = self.n_init, None, self.n_jobs, self.random_state
        found: Any
        if self.rank is None:
            options = replace(options, epsilon=options.resolve_epsilon(lambda: problem.spread))
            if domains.y_target is not None:
                problem = replace(problem, features=class_penalties(domains, problem.spread).toarray())
            found = match(problem, options, *search)
        else:
            if self.epsilon or self.reg not in (0, _DEFAULT_REG):
                warn("reg and epsilon have no effect with rank.")
            if domains.y_target is not None:
                problem = replace(problem, features=class_penalties(domains, reg_unit_of_sample(problem)))
            found = match_low_rank(problem, self.rank, options, *search)
        self._keep_plan(found, merged, domains)
        self.n_iter_ = found.n_iter

    def _structure(self, rows: Array, name: str) -> Any:
        params = self.metric_params or {}
        if self.metric == "precomputed":
            if name == "X_target" and len(rows) < rows.shape[1]:
                raise ValueError(
                    f"X_target must be a square matrix of distances; got shape {rows.shape}. Searches cut "
                    "rows from an X_target as long as X: leave one point out of it."
                )
            structure = check_structure(rows, name)
        elif self.metric == "geodesic":
            if unknown := set(params) - {"metric", "mode"}:
                raise ValueError(f"metric_params of 'geodesic' are 'metric' and 'mode'; got {unknown}.")
            structure = geodesic_distances(rows, self.n_neighbors, **params)
        else:
            cloud = PointCloud(rows, rows, self.metric, metric_params=params)
            if not self.normalize:
                return cloud
            if self.metric == "sqeuclidean":
                return PointCloud(scaled := rows / (_diameter(rows) or 1.0), scaled)
            structure = cloud.matrix()
        return structure / (np.abs(structure).max() or 1.0) if self.normalize else structure


def _diameter(rows: Array) -> float:
    """Only rows far enough from the centre can end a pair that is longer than one already found."""
    radii = np.linalg.norm(rows - rows.mean(axis=0, dtype=np.float64), axis=1)
    found = np.linalg.norm(rows - rows[radii.argmax()].astype(np.float64), axis=1).max()
    outer = rows[radii + radii.max() >= (1 - 1e-9) * found]
    return PointCloud(outer, outer).largest_cost() ** 0.5
