import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skot._memory import require_room
from skot._storage import Versioned
from skot._typing import Array, ArrayLike
from skot._validation import check_count, check_image, check_number
from skot.backends.threads import serial_blas
from skot.geometry import Grid
from skot.numerics.stopping import warn_unless_converged
from skot.solvers.dynamic.splitting import Splitting
from skot.solvers.linear.problem import have_one_total
from skot.solvers.linear.solve import solve

_COPIES = 8  # of each field that the splitting holds


@dataclass(repr=False, eq=False)
class DynamicTransport(Versioned):
    """A path of least action between two masses on a grid, as `solve_dynamic` returns it.

    Attributes
    ----------
    cost : float
        The action: by default, W2 squared.
    masses : ndarray of shape (n_steps + 1, ...)
        Evenly spaced frames, from `a` at time 0 to `b` at time 1.
    momentum : ndarray of shape (n_steps, ..., n_axes)
        Each cell's mass times its velocity, halfway between two frames.
    source : ndarray of shape (n_steps, ...)
        The mass that each cell gains from growth, for a unit of time. It is 0 without `tau`.
    error : float
        How far the path is from both conserving mass and having the least action, over the mass.
    converged : bool
        Whether that is within `tol`.
    n_iter : int

    Examples
    --------
    >>> from skot import solve_dynamic
    >>> solve_dynamic([1, 2, 1], [1, 2, 1], n_steps=2).masses.round(6)
    array([[1., 2., 1.],
           [1., 2., 1.],
           [1., 2., 1.]])
    """

    cost: float
    masses: Array
    momentum: Array
    source: Array
    error: float
    converged: bool
    n_iter: int

    def __repr__(self) -> str:
        shape = self.masses.shape
        return f"DynamicTransport(shape={shape}, cost={self.cost:.6g}, converged={self.converged})"


def solve_dynamic(
    a: ArrayLike,
    b: ArrayLike,
    *,
    spacing: float | Sequence[float] = 1.0,
    n_steps: int = 32,
    tau: float | None = None,
    mobility: float = 1.0,
    tol: float = 1e-3,
    max_iter: int = 10_000,
) -> DynamicTransport:
    """Find the path of least kinetic energy between two masses on a grid.

    Minimises `∫∫ |momentum|² / density` under the conservation of mass, by Douglas-Rachford splitting on a
    staggered grid (Benamou and Brenier; Peyré and Cuturi, *Computational Optimal Transport*, 7.1 to 7.5). It
    is accurate for masses that are smooth over a few cells, and that move less than their width in a step.

    Parameters
    ----------
    a, b : array-like, of one shape in any dimension
        The mass in each cell, taken as given.
    spacing : float or sequence of float, default=1.0
        The width of a cell, for all axes or for each.
    n_steps : int, default=32
    tau : float, default=None
        Lets mass grow and shrink, at the cost `tau / 4 · source² / density`. The result is then the square of
        `skot.metrics.wasserstein_fisher_rao_distance`, and the totals may differ. Where mass
        grows from nearly nothing the cost converges slowly, and can be 4 % short at the default `tol`.
    mobility : float in [0, 1], default=1.0
        The power of the density that divides. At 0 the cost is the square of `skot.metrics.sobolev_distance`,
        and the frames fade from one to the other.
    tol : float, default=1e-3
        The L1 gap between the two halves of the splitting, over the mass.
    max_iter : int, default=10_000

    Returns
    -------
    DynamicTransport

    Examples
    --------
    >>> import numpy as np
    >>> from skot import solve_dynamic
    >>> a, b = (np.exp(-((np.arange(40) - centre) ** 2) / 18) for centre in (15, 25))
    >>> path = solve_dynamic(a / a.sum(), b / b.sum(), spacing=0.1)
    >>> round(path.cost, 1), int(path.masses[16].argmax())
    (1.0, 20)
    """
    a, b = check_image(a, "a"), check_image(b, "b")
    if a.shape != b.shape:
        raise ValueError(f"a and b must have one shape; got {a.shape} and {b.shape}.")
    if tau is None and not have_one_total(a.sum(), b.sum()):
        raise ValueError(
            f"a and b have different totals ({a.sum():.8g} and {b.sum():.8g}). Normalise, or set tau."
        )
    b = b * (a.sum() / b.sum()) if tau is None else b
    reach = np.inf if tau is None else check_number(tau, "tau", positive=True)
    grid = Grid(a.shape, spacing)
    n_steps = check_count(n_steps, "n_steps")
    mobility, tol = check_number(mobility, "mobility", at_most=1), check_number(tol, "tol", positive=True)
    require_room("A path", (n_steps, *a.shape), 8 * _COPIES * (a.ndim + 2), "Use fewer cells or steps.")
    require_room("An axis's matrix", (max(n_steps, *a.shape),) * 2, 64, "Use fewer cells or steps.")
    # In these units the usual density and speed are 1, so one step size suits every problem.
    density = float(np.average(a + b, weights=a + b)) / 2
    speed = _usual_speed(a, b, grid, reach)
    growth = 2 * speed / math.sqrt(reach)
    widths = [step / speed for step in grid.steps]
    path = Splitting(a / density, b / density, widths, n_steps, growth, mobility)
    with serial_blas():
        centres, frames, action, error, n_iter = path.solve(tol, check_count(max_iter, "max_iter"))
    frames = np.maximum(frames, 0)
    frames *= density if growth else a.sum() / frames.sum(axis=tuple(range(1, frames.ndim)), keepdims=True)
    frames[0], frames[-1] = a, b
    cost = float(action * speed**2 * density * (density / math.prod(grid.steps)) ** (1 - mobility))
    momentum = np.moveaxis(centres[1 : a.ndim + 1], 0, -1) * (density * speed)
    converged = warn_unless_converged("The dynamic solver", error, tol, n_iter, "Raise max_iter or tol.")
    source = centres[-1] * (density * growth)
    return DynamicTransport(cost, frames, momentum, source, error, converged, n_iter)


def _usual_speed(a: Array, b: Array, grid: Grid, tau: float) -> float:
    """Estimate the distance for a unit of mass, from the shadows on the axes and from the change in place."""
    grown = 2 * (a.sum() ** 0.5 - b.sum() ** 0.5) ** 2 / (a.sum() + b.sum())
    a, b = a / a.sum(), b / b.sum()
    moved = tau * grown if tau < math.inf else 0.0
    for axis, line in enumerate(map(Grid, grid.shape, grid.steps)):
        moved += solve(line, *(np.einsum(side, range(a.ndim), [axis]) for side in (a, b))).cost
    least = min(grid.steps) * max(np.abs(a - b).sum(), 1e-6)
    return min(max(math.sqrt(moved), least), math.sqrt(tau))
