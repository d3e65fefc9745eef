"""When to give an iteration up."""

from collections.abc import Sequence


def is_out_of_reach(errors: Sequence[float], tol: float, max_iter: int, window: int) -> bool:
    """Tell, after each `window` of iterations, whether at its pace the error would miss `tol` at the end."""
    if len(errors) % window or len(errors) == window:
        return False
    rate = min(errors) / min(errors[:-window])
    return min(errors) * rate ** ((max_iter - len(errors)) / window) > tol
