"""The result of a multimarginal problem."""

from typing import Any

import numpy as np
from scipy import sparse

from skot._storage import Versioned
from skot._typing import Array


class MultiTransport(Versioned):
    """A coupling P of several marginals, as `solve_multimarginal` returns it.

    Attributes
    ----------
    cost, value, epsilon, converged, marginal_error, n_iter
        As in `Transport`.
    potentials : list of ndarray
        One for each marginal: `P = ⊗ masses · exp((⊕ potentials - C) / epsilon)`, or duals when exact.
    marginals : list of ndarray
        Those of P, the free ones included.

    Examples
    --------
    >>> from skot import solve_multimarginal
    >>> swap = [[1, 0], [0, 1]]
    >>> solve_multimarginal({(0, 1): swap, (1, 2): swap}).plan(0, 2)
    array([[0.5, 0. ],
           [0. , 0.5]])
    """

    converged: bool
    marginal_error: float

    def __init__(
        self,
        coupling: Any,
        potentials: list[Array],
        marginals: list[Array],
        cost: float,
        epsilon: float,
        n_iter: int,
    ) -> None:
        self._coupling = coupling  # the tensor, or a Transport for each link of a chain
        self.potentials, self.marginals = potentials, marginals
        self.cost = float(cost)
        self.value = float(cost)
        self.epsilon = epsilon
        self.n_iter = max(n_iter, 1)

    def __repr__(self) -> str:
        shape = tuple(map(len, self.marginals))
        return f"MultiTransport(shape={shape}, cost={self.cost:.6g}, converged={self.converged})"

    def plan(self, *axes: int) -> Array:
        """Return the joint masses of the given marginals, in that order; by default, of all.

        A chain builds two at a time, from its links.
        """
        count = len(self.marginals)
        axes = axes or tuple(range(count))
        if len(set(axes)) < len(axes) or not set(axes) <= set(range(count)):
            raise ValueError(f"plan takes distinct marginals, from 0 to {count - 1}; got {axes}.")
        if isinstance(self._coupling, np.ndarray):
            return np.einsum(self._coupling, range(count), axes).copy()
        if len(axes) != 2:
            raise ValueError("A chain has no tensor: ask for two marginals, as in plan(0, 1).")
        joint = self._coupling[max(axes) - 1].plan()
        joint = joint.toarray() if sparse.issparse(joint) else joint
        for link in reversed(self._coupling[min(axes) : max(axes) - 1]):
            joint = link.apply(joint / np.where(link.marginals[1] > 0, link.marginals[1], 1)[:, None])
        return joint if axes[0] < axes[1] else joint.T
