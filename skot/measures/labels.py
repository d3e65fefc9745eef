"""Class labels of any type, where None and NaN mean unlabelled."""

from typing import Any

import numpy as np
from scipy import sparse

from skot._frames import is_missing
from skot._typing import Array
from skot.geometry.within_classes import UNLABELLED

# Class masses that differ by less than this are equal.
_ROUNDING = 1e-12


def encode(labels: Array, name: str, classes: dict[Any, int]) -> Array:
    """Return each label's index in `classes`, to which new ones are added."""
    if labels.ndim != 1 and labels.shape[1:] != (1,):
        raise ValueError(f"{name} must hold one class label for each row; got shape {labels.shape}.")
    values = labels.ravel().tolist()
    codes = [UNLABELLED if is_missing(x) else classes.setdefault(x, len(classes)) for x in values]
    if any(isinstance(label, float) and not label.is_integer() for label in classes):
        raise ValueError(f"{name} must hold class labels, but has continuous values.")
    return np.array(codes)


def encode_both(y: Array | None, y_target: Array) -> tuple[Array, Array]:
    if y is None:
        raise ValueError("y_target needs y: it forbids moves between rows of different classes.")
    classes: dict[Any, int] = {}
    source = encode(y, "y", classes)
    n_known = len(classes)
    target = encode(y_target, "y_target", classes)
    if len(classes) > n_known:
        raise ValueError(
            f"y_target has classes that y lacks: {list(classes)[n_known:]}. "
            "Mark unlabelled rows with None or NaN."
        )
    return source, target


def feasible_weights(a: Array, source: Array, b: Array, target: Array) -> Array:
    """Return `a` if its classes can supply the labelled target rows, and else reweight them so that they can.

    Each class then gets its labelled target mass, plus its own share of the unlabelled target mass.
    """
    slots = source.max() + 2  # The first is for the unlabelled.
    supply, demand = np.bincount(source + 1, a, slots), np.bincount(target + 1, b, slots)
    if np.maximum(demand - supply, 0)[1:].sum() <= supply[0] + _ROUNDING:
        return a
    if (demand[1:][supply[1:] == 0] > 0).any():
        raise ValueError("y_target has a class whose source rows all have zero sample_weight.")
    growth = np.divide(demand, supply, out=np.zeros(slots), where=supply > 0)
    growth[0] = 0
    return a * (growth + demand[0])[source + 1]


def class_codes(labels: Array | None) -> Array | None:
    """Return the labels' class indices, or None unless there are several classes and most labels repeat."""
    try:
        codes = None if labels is None else encode(labels, "y", {})
    except (ValueError, TypeError):
        return None
    return codes if codes is not None and 2 <= codes.max() + 1 <= len(codes) / 2 else None


def indicators(codes: Array) -> Any:
    """Return a sparse matrix with a row for each class, and a 1 for each of its members."""
    known = np.flatnonzero(codes != UNLABELLED)
    return sparse.csr_array((np.ones(len(known)), (codes[known], known)), shape=(codes.max() + 1, len(codes)))
