"""The backtracking line search of every damped Newton method here."""

from collections.abc import Callable
from typing import TypeVar

_Trial = TypeVar("_Trial")


def backtrack(
    visit: Callable[[float], _Trial],
    accepts: Callable[[_Trial, float], bool],
    *,
    n_trials: int,
    length: float = 1.0,
    ratio: float = 2.0,
) -> tuple[_Trial | None, float]:
    """Shorten the step by `ratio` until a trial is accepted. Return it and its length, or None and 0."""
    for _ in range(n_trials):
        if accepts(trial := visit(length), length):
            return trial, length
        length /= ratio
    return None, 0.0
