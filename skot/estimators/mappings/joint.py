from typing import Any

import numpy as np

from skot._memory import require_room
from skot._typing import Array
from skot._validation import check_count, check_number, check_option
from skot.estimators.common.domains import Domains
from skot.estimators.mappings.base import Mapping, PropagationMixin
from skot.geometry import PointCloud
from skot.solvers.linear.dispatch import solve_path
from skot.solvers.linear.options import Options
from skot.solvers.linear.penalised.descent import ConditionalGradient
from skot.solvers.linear.penalised.penalties import Quadratic, reciprocal
from skot.solvers.linear.penalised.smoother import Smoother, displacements_at
from skot.solvers.linear.problem import make_problem

_USUAL_RIDGE = {"linear": 0.01, "rbf": 0.001}


class JointMapping(PropagationMixin, Mapping):
    """A linear or kernel map, learned together with the transport plan.

    It minimises the transport objective plus `map_weight` times a ridge loss: the squared distance from each
    row's image to the mean of its targets, and `ridge` times the squared norm of the displacement field
    (Perrot, Courty, Flamary and Habrard, *Mapping Estimation for Discrete Optimal Transport*, 2016). The
    problem is convex. The cost is squared Euclidean, and labels are not used.

    Parameters
    ----------
    kernel : {"linear", "rbf"}, default="linear"
        An affine map, or a Gaussian-kernel one, under which far-away rows are only translated.
    reg : float, default=0.1
    epsilon : float, default=None
        The plan's regularisation, as in `BarycentricMapping`.
    map_weight : float, default=1.0
        How far the plan bends to suit the map. At 0, the map is a regression on the usual plan.
    ridge : float, default=None
        Without units: 0.01 if linear, and else 0.001. Large values leave a translation.
    bandwidth : float, default=1.0
        The kernel is `exp(-|x - x'|² / w²)`, with w this multiple of the rows' root-mean-square radius.
    outer_tol : float, default=None
        As in `BarycentricMapping`: by default 1e-4, or 0.01 for an exact plan, whose descent is far slower.
        Unless it is given, a descent that is too slow to reach it warns early.
    max_outer_iter, tol, reference, n_reference, random_state
        As in `BarycentricMapping`.
    verbose : bool, default=False

    Attributes
    ----------
    transport_ : Transport
        The plan between the training rows. `inverse_transform` is a regression on it, read the other way.
    X_target_, target_weight_, n_iter_, n_features_in_, feature_names_in_
        As in `BarycentricMapping`.

    Examples
    --------
    >>> from skot import JointMapping
    >>> mapping = JointMapping(reg=0, ridge=1e-9).fit([[0], [1], [2]], X_target=[[10], [12], [14]])
    >>> mapping.transform([[5]]).round(3)
    array([[20.]])
    """

    def __init__(
        self,
        kernel: str = "linear",
        *,
        reg: float = 0.1,
        epsilon: float | None = None,
        map_weight: float = 1.0,
        ridge: float | None = None,
        bandwidth: float = 1.0,
        outer_tol: float | None = None,
        max_outer_iter: int = 300,
        tol: float | None = None,
        reference: str | None = None,
        n_reference: int = 1024,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.reg = reg
        self.epsilon = epsilon
        self.map_weight = map_weight
        self.ridge = ridge
        self.bandwidth = bandwidth
        self.outer_tol = outer_tol
        self.max_outer_iter = max_outer_iter
        self.tol = tol
        self.reference = reference
        self.n_reference = n_reference
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, domains: Domains | None) -> None:
        options = Options(self.reg, self.epsilon, "auto", self.tol, None)
        check_option(self.kernel, "kernel", _USUAL_RIDGE)
        ridge = _USUAL_RIDGE[self.kernel] if self.ridge is None else self.ridge
        ridge = check_number(ridge, "ridge", positive=True)
        weight = check_number(self.map_weight, "map_weight")
        width = check_number(self.bandwidth, "bandwidth", positive=True)
        outer_tol = (1e-4 if options.is_entropic else 0.01) if self.outer_tol is None else self.outer_tol
        outer_tol = check_number(outer_tol, "outer_tol", positive=True)
        limits = outer_tol, check_count(self.max_outer_iter, "max_outer_iter")
        if domains is None:
            self._become_identity()
            return
        cloud = PointCloud(domains.X, domains.Y)
        a, b = domains.a, domains.b
        X, Y = cloud.X.astype(np.float64), cloud.Y.astype(np.float64)
        bandwidth = width if self.kernel == "rbf" else None
        advice = "SlicedMapping takes any number of rows."
        require_room("A joint map's loss", (max(cloud.sizes),) * 2, 64, advice)
        problem = make_problem(cloud, a, b)
        forward = Smoother(X, a, bandwidth, ridge)
        found = next(solve_path(problem, [options], None))
        if weight:
            loss = Quadratic(weight, forward.loss_form(), a, X - a @ X, Y - b @ Y)
            descent = ConditionalGradient(problem, [loss], options, *limits, self.outer_tol is None)
            found = descent.solve(found)
        moves = found.apply(Y) * reciprocal(found.marginals[0])[:, None] - X
        moves_back = found.apply_transpose(X) * reciprocal(found.marginals[1])[:, None] - Y
        self._ridges = [forward.fit(moves), Smoother(Y, b, bandwidth, ridge).fit(moves_back)]
        self.transport_ = found
        self.n_iter_ = found.n_iter
        self.X_target_ = cloud.Y
        self.target_weight_ = b

    def _move(self, rows: Array, inverse: bool) -> Array:
        return rows + displacements_at(self._ridges[inverse], rows)
