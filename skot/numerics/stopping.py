"""When an iteration ends, and the warning if that is short of its goal."""

import math
from collections.abc import Sequence

from skot._validation import check_count
from skot._warnings import warn_unconverged


class Budget:
    """Counts iterations against a limit, across all stages of a solve."""

    def __init__(self, limit: float = math.inf) -> None:
        self.limit = limit
        self.used = 0

    @property
    def is_spent(self) -> bool:
        return self.used >= self.limit


def budget_of(max_iter: int | None) -> Budget:
    return Budget() if max_iter is None else Budget(check_count(max_iter, "max_iter"))


class Patience:
    """Runs out once `n_steps` in a row have failed to divide the error by `factor`."""

    def __init__(self, error: float, n_steps: float, factor: float = 2.0) -> None:
        self.n_steps = self.steps_left = n_steps
        self.factor = factor
        self.milestone = error / factor

    def record(self, error: float, n_steps: float = 1) -> None:
        self.steps_left -= n_steps
        if error < self.milestone:
            self.milestone = error / self.factor
            self.steps_left = self.n_steps

    @property
    def has_run_out(self) -> bool:
        return self.steps_left <= 0


def is_out_of_reach(errors: Sequence[float], tol: float, max_iter: int, window: int) -> bool:
    """Tell, after each `window` of iterations, whether at its pace the error would miss `tol` at the end."""
    if len(errors) % window or len(errors) == window:
        return False
    rate = min(errors) / min(errors[:-window])
    return min(errors) * rate ** ((max_iter - len(errors)) / window) > tol


def warn_unless_converged(
    what: str, error: float, tol: float, n_iter: int, advice: str = "Raise max_iter, reg or tol."
) -> bool:
    """Return whether a run converged, and warn if not."""
    if not error <= tol:
        ending = f"it stopped after {n_iter} iterations, with an error of {error:.3g}"
        warn_unconverged(f"{what} did not converge: {ending}. {advice}")
    return bool(error <= tol)
