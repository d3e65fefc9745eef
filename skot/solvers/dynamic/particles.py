import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skot._frames import align_columns, column_names
from skot._memory import require_room
from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_count, check_number, check_points, generator
from skot.backends.jobs import bounded_slices
from skot.geometry import PointCloud
from skot.geometry.reg_unit import reg_unit
from skot.solvers.linear.solve import solve

_RUNAWAY = 1e100


def particle_flow(
    X: ArrayLike,
    time: float,
    *,
    n_steps: int = 100,
    drift: Callable[[Array], ArrayLike] | None = None,
    interaction: Callable[[Array], ArrayLike] | None = None,
    diffusion: float = 0.0,
    X_target: ArrayLike = None,
    reg: float = 0.01,
    random_state: Any = 0,
) -> Array:
    """Let points of equal mass run down an energy, by explicit steps.

    This is `gradient_flow` for samples, in any dimension (Peyré and Cuturi, *Computational Optimal
    Transport*, Remark 9.12). The velocities of the terms that are given add up. Steps must be short enough to
    be stable.

    Parameters
    ----------
    X : array-like of shape (n, d) or (n,)
    time : float
    n_steps : int, default=100
    drift : callable, default=None
        From an array of points to their velocities: minus the gradient of a potential.
    interaction : callable, default=None
        From an array of differences `x - x'` to the velocities that x' gives x. Their sum over the others is
        divided by n.
    diffusion : float, default=0.0
        As in `gradient_flow`. The points take random steps, so only their distribution follows that flow.
    X_target : array-like of shape (m, d), default=None
        Draws the points down half the Sinkhorn divergence to these, so that the gap falls about as `exp(-t)`.
    reg : float, default=0.01
        The divergence's regularisation, by the spread of `X_target` against itself.
    random_state : int, RandomState or None, default=0

    Returns
    -------
    ndarray of shape (n_steps + 1, n, d)

    Examples
    --------
    >>> from skot import particle_flow
    >>> particle_flow([0, 1], time=20, X_target=[5, 7])[-1].round(2).ravel()
    array([5., 7.])
    """
    points = check_points(X, "X")
    n_steps = check_count(n_steps, "n_steps")
    rng = generator(random_state)
    dt = check_number(time, "time") / n_steps
    noise = math.sqrt(2 * check_number(diffusion, "diffusion") * dt)
    require_room("A flow", (n_steps + 1, *points.shape), 8, "Use fewer points or steps.")
    attraction = None
    if X_target is not None:
        if dt > 1:
            raise ValueError(
                f"Steps longer than 1 overshoot X_target: raise n_steps to {math.ceil(time)} or more."
            )
        target = align_columns(X_target, column_names(X), "X_target")
        attraction = _Attraction(PointCloud(points, target).Y, check_number(reg, "reg"))
    frames = np.empty((n_steps + 1, *points.shape), points.dtype)
    frames[0] = points
    points = points.astype(np.float64)
    for step in range(1, n_steps + 1):
        velocities = np.zeros(points.shape) if drift is None else _call(drift, "drift", points.copy())
        for run in bounded_slices(len(points), points.size) if interaction else []:
            forces = points[run, None] - points
            others = np.arange(len(points))[run, None] != np.arange(len(points))
            forces[others] = _call(interaction, "interaction", forces[others])
            velocities[run] += forces.mean(axis=1)
        velocities += attraction(points) if attraction else 0
        points = points + dt * velocities + noise * rng.normal(size=points.shape)
        if not np.abs(points).max() < min(_RUNAWAY, float(np.finfo(frames.dtype).max)):
            raise ValueError(f"The points ran away, or became NaN, at step {step}. Raise n_steps.")
        frames[step] = points
    return frames


def _call(function: Any, name: str, rows: Array) -> Array:
    if not callable(function):
        raise ValueError(f"{name} must be a function of an array of rows; got {function!r}.")
    found = as_floats(function(rows), f"The output of {name}")
    if found.shape != rows.shape:
        raise ValueError(f"{name} must return the shape that it is given, {rows.shape}; got {found.shape}.")
    return found.astype(np.float64)


class _Attraction:
    """Each point's image in the target, less its image among the points themselves."""

    def __init__(self, target: Array, reg: float) -> None:
        shares = np.full(len(target), 1 / len(target))
        self.target = target
        self.epsilon = reg * reg_unit(PointCloud(target, target), shares, shares)
        self.last: list[Any] = [None, None]

    def __call__(self, points: Array) -> Array:
        ends = self.target, points
        starts = zip(ends, self.last, strict=True)
        self.last = [solve(PointCloud(points, end), epsilon=self.epsilon, init=last) for end, last in starts]
        return len(points) * (self.last[0].apply(self.target) - self.last[1].apply(points))
