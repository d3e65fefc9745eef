"""The result of a transport problem."""

from typing import Any

import numpy as np
from scipy import sparse

from skot._arrays import anywhere, beside, without_gradient
from skot._memory import require_room
from skot._storage import Versioned
from skot._typing import Array, ArrayLike
from skot._validation import check_option, check_values
from skot._warnings import warn_if_overflowed
from skot.backends.devices import computing_on
from skot.geometry import PointCloud
from skot.geometry.base import Geometry, fold_weights
from skot.solvers.linear.coupling import Coupling
from skot.solvers.linear.entropic.rounding import Rounding, lower_bound, round_plan
from skot.solvers.linear.gradients import (
    INPUTS,
    cost_gradient,
    log_spread_gradient,
    value_gradient,
    value_slope,
)
from skot.solvers.linear.problem import BALANCED, Problem, Solution


class Transport(Versioned):
    """A solved transport problem, as `solve` returns it. The plan P is built only on request.

    Given arrays of PyTorch, JAX or another array-API library, its arrays are of their type, dtype and device.
    `cost` and `value` are then 0-d arrays, through which gradients flow; none flows through the others.

    Attributes
    ----------
    cost : float
        `<C, P>`.
    value : float
        The whole objective: the cost, the entropic term and the marginal penalties.
    f : ndarray of shape (n,)
    g : ndarray of shape (m,)
        Potentials, always in float64. `P = a⊗b · exp((f ⊕ g - C) / epsilon)`; when exact, they are
        Kantorovich duals: `f ⊕ g <= C`, with equality wherever P is positive.
    epsilon : float
        The regularisation in cost units; 0 when exact.
    marginals : tuple of two ndarrays
        The row and column sums of P. With `tau` or `mass`, `a - marginals[0]` is what stayed unmatched.
    marginal_error : float
        The L1 error of both marginals over the plan's mass. A relaxed marginal is compared with
        the one for which its potential would be optimal.
    converged : bool
        Whether that error is within `tol` and, when exact, the duals certify the plan.
    n_iter : int
        Passes over the cost when entropic; pivots when exact.
    n_finishing_iter : int
        How many of those the default solver made, to finish what the chosen one left.
    solver : str
        The solver that ran.

    Examples
    --------
    >>> from skot import solve
    >>> transport = solve([[0, 1], [1, 0]], [0.2, 0.8], [0.6, 0.4])
    >>> transport.plan().toarray().round(6)
    array([[0.2, 0. ],
           [0.4, 0.4]])
    >>> transport.apply([10, 20]).round(6)
    array([ 2., 12.])
    """

    n_finishing_iter = 0  # for results stored without it
    # What gradients need: an exact problem's points; tau and the mass moved; whether `reg` set epsilon.
    _cloud: Any = None
    _relaxation: Any = None
    _follows_spread = False
    _is_dense = False  # whether a plan that is listed by entries is entropic, and so has nearly all
    # A result for another library's arrays leaves the work to its NumPy twin, and converts what that gives.
    _host: Any = None
    _like: Any = None
    _backend = "auto"

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        solution: Solution,
        epsilon: float,
        solver: str,
        tol: float,
    ) -> None:
        self.cost, self.value = float(solution.cost), float(solution.value)
        warn_if_overflowed(self.value)
        self.f, self.g = solution.f, solution.g
        self.epsilon = float(epsilon)
        self.marginals = solution.marginals
        self.marginal_error = float(solution.error)
        moves_mass = problem.has_l2_marginals or anywhere(solution.marginals[0] > 0)
        self.converged = bool(solution.optimal and solution.error <= tol and moves_mass)
        self.n_iter = int(solution.n_iter)
        self.n_finishing_iter = solution.n_finishing_iter
        self.solver = solver
        self._a, self._b = problem.a, problem.b
        self._balanced = problem.is_balanced and not solution.is_penalised
        self._dtype = geometry.dtype
        # An exact plan is small, and makes the cost unnecessary.
        self._entries: Any = solution.plan
        self._geometry: Any = geometry if solution.plan is None else None
        is_compiled = isinstance(geometry, PointCloud) and (
            geometry.formula is not None or geometry.is_sparse
        )
        self._cloud = geometry if is_compiled and solution.plan is not None else None
        # Under an L2 penalty the value's gradient in a mass is its potential, as on a hard side.
        tau = BALANCED if problem.has_l2_marginals else problem.tau
        self._relaxation = None if solution.is_penalised else (*tau, problem.moved)

    def _from_host(self, method: str, *arguments: Any, **named: Any) -> Any:
        with computing_on(self._backend, self._like):
            found = getattr(self._host, method)(*arguments, **named)
        if sparse.issparse(found):
            require_room("A plan", found.shape, 8, "apply and apply_transpose do without it.")
            found = found.toarray()
        return beside(found, self._like, self._like.dtype if found.dtype.kind == "f" else None)

    def __repr__(self) -> str:
        cost = float(without_gradient(self.cost))
        return (
            f"Transport(shape=({self.f.shape[0]}, {self.g.shape[0]}), cost={cost:.6g}, "
            f"epsilon={self.epsilon:.3g}, solver={self.solver!r}, converged={self.converged})"
        )

    def plan(self, *, rounded: bool = False) -> Any:
        """Build the plan.

        Parameters
        ----------
        rounded : bool, default=False
            Move about `marginal_error` of an entropic plan's mass so that the marginals hold exactly.
            For balanced problems only.

        Returns
        -------
        scipy.sparse.csr_array when exact, else ndarray, of shape (n, m)
            Always dense for another library's arrays.
        """
        if self._host:
            return self._from_host("plan", rounded=rounded)
        if rounded:
            self._require_balanced("plan(rounded=True)")
        if self._entries is not None:
            listed = self._sparse().astype(self._dtype)
            return listed.toarray() if self._is_dense else listed
        shape = self.f.shape[0], self.g.shape[0]
        require_room("A plan", shape, self._dtype.itemsize, "apply and apply_transpose do without it.")
        if not rounded:
            h = fold_weights(self.g, self._geometry.put(self._b), self.epsilon)
            return self._dense(h, self.marginals[0])
        rounding = self._round()
        if rounding.cost == np.inf:
            raise ValueError("Rounding this plan would put mass on a forbidden pair. Lower tol instead.")
        plan = self._dense(rounding.h, rounding.row_masses)
        plan[rounding.rows, rounding.columns] += rounding.flows
        return plan

    def apply(self, V: ArrayLike) -> Array:
        """Return `P @ V` for V of shape (m,) or (m, k), without building P."""
        return self._multiply(V, "V", transposed=False)

    def apply_transpose(self, U: ArrayLike) -> Array:
        """Return `P.T @ U` for U of shape (n,) or (n, k), without building P."""
        return self._multiply(U, "U", transposed=True)

    def matching(self) -> Array:
        """Return the column to which each row sends the most mass, or -1 if it sends none."""
        if self._host:
            return self._from_host("matching")
        if self._entries is not None:
            columns = self._sparse().argmax(axis=1)
        else:
            arcs = self._geometry.cheapest(fold_weights(self.g, self._b, self.epsilon), 1)
            columns = np.full(len(self.f), -1)
            columns[arcs.rows] = arcs.columns
        return np.where(self.marginals[0] > 0, columns, -1)

    def bounds(self) -> tuple[float, float]:
        """Return a lower and an upper bound on the cost of exact balanced transport.

        They come from feasible potentials and a feasible plan, so they hold even without convergence. The
        upper one is infinite where rounding would need a forbidden pair.
        """
        if self._host:
            return self._host.bounds()
        self._require_balanced("bounds()")
        if self._entries is not None:
            upper = self.cost if self.converged or self.marginal_error < 1e-12 else np.inf
            return min(float(self._a @ self.f + self._b @ self.g), upper), upper
        return lower_bound(self._geometry, self._a, self._b, self.g), self._round().cost

    def gradient(self, name: str, *, of: str = "value") -> Any:
        """Return the gradient of `value` or `cost` in one input (Peyré and Cuturi, 2019, §9.1).

        It includes how epsilon follows the inputs, if `reg` set it. An exact problem's value has kinks, at
        which this is one subgradient. In balanced problems only changes that keep the totals equal count, so
        the gradients in `a` and `b` are defined up to opposite constants.

        Parameters
        ----------
        name : {"a", "b", "X", "Y", "cost"}
            The masses, the points of a `PointCloud`, or the entries of the cost.
        of : {"value", "cost"}, default="value"
            With entropy, "cost" takes a dense linear solve, and needs a balanced problem.

        Returns
        -------
        array with the shape of that input, but flat for masses and two-dimensional for points
        """
        if self._host:
            return self._from_host("gradient", name, of=of)
        check_option(name, "name", INPUTS)
        check_option(of, "of", ("value", "cost"))
        if self._relaxation is None:
            raise ValueError("Gradients need a result of solve without a penalty, from skot 0.2 or later.")
        coupling = self._coupling()
        if of == "value" or (not self.epsilon and (self._balanced or coupling.moved is not None)):
            found = self.plan() if name == "cost" else value_gradient(coupling, name)
            epsilon_slope = value_slope(coupling, self.cost) if self._follows_spread else 0.0
        elif self._balanced:
            found, epsilon_slope = cost_gradient(coupling, self.plan().astype(np.float64), self.cost, name)
        else:
            raise ValueError("With tau or mass, only value can be differentiated, and not cost.")
        return found + epsilon_slope * log_spread_gradient(coupling, name) if self._follows_spread else found

    def _coupling(self) -> Coupling:
        tau_a, tau_b, moved = self._relaxation or (*BALANCED, None)
        entries = None if self._entries is None else self._sparse()
        sides = self._a, self._b, self.f, self.g, self.marginals
        return Coupling(self._geometry or self._cloud, *sides, self.epsilon, entries, (tau_a, tau_b), moved)

    def _require_balanced(self, call: str) -> None:
        if not self._balanced:
            raise ValueError(
                f"{call} needs a balanced problem: one without tau, mass, a penalty or another constraint."
            )

    def _round(self) -> Rounding:
        if self._geometry.is_approximate:
            raise ValueError("An approximate kernel gives no bounds and no rounded plan.")
        return round_plan(self._geometry, self._a, self._b, self.g, self.epsilon, self.marginals[1])

    def _sparse(self) -> Any:
        flows, rows, columns = self._entries
        return sparse.csr_array((flows, (rows, columns)), shape=(len(self.f), len(self.g)))

    def _dense(self, h: Array, row_masses: Array) -> Array:
        plan = self._geometry.kernel_matrix(h, self.epsilon, self._dtype)[1]
        plan *= row_masses[:, None]
        return plan

    def _multiply(self, values: ArrayLike, name: str, transposed: bool) -> Array:
        if self._host:
            return self._from_host("_multiply", values, name, transposed)
        side = self._coupling().T if transposed else self._coupling()
        values = check_values(values, name, len(side.b))
        product = side.apply(values.reshape(len(values), -1)).reshape(len(side.a), *values.shape[1:])
        return product.astype(np.result_type(self._dtype, values.dtype))
