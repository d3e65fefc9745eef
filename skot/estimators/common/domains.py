"""Reading the two domains from the arguments of `fit`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.stats import norm, qmc
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import validate_data

from skot._arrays import to_host
from skot._frames import align_columns, is_frame, is_missing
from skot._memory import densified
from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_finite, check_masses

FLOATS = (np.float64, np.float32)
# The mean and the deviation of each feature.
REFERENCE_MOMENTS = {"normal": (0.0, 1.0), "uniform": (0.5, 12**-0.5)}
REFERENCES = (None, *REFERENCE_MOMENTS)


@dataclass(frozen=True)
class Domains:
    """Dense source and target rows, with weights that sum to 1 and labels as they were given."""

    X: Array
    a: Array
    y: Array | None
    Y: Array
    b: Array
    y_target: Array | None
    is_reference: bool  # whether Y was drawn from a reference distribution

    def source_rows(self, rows: Array) -> "Domains":
        y = None if self.y is None else self.y[rows]
        return replace(self, X=self.X[rows], a=self.a[rows] / self.a[rows].sum(), y=y)


def read_rows(estimator: Any, X: ArrayLike, *, reset: bool) -> Array:
    """Validate X as scikit-learn does. Moved rows are dense, so sparse ones are made so too."""
    X = to_host(X, quietly=True)
    if not is_frame(X):
        return dense(validate_data(estimator, X, reset=reset, accept_sparse="csr", dtype=FLOATS), "X")
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return _checked(X, "X")


def read_columns(
    rows: ArrayLike, name: str, names: Any, width: int | None, owner: str = "the source"
) -> Array:
    """Validate rows that must have the owner's columns, aligned by name where both sides have names."""
    rows = align_columns(to_host(rows, quietly=True), names, name, owner)
    try:
        rows = _checked(rows, name)
    except ValueError as error:
        raise ValueError(f"{name} is not valid. {error}") from error
    if width not in (None, rows.shape[1]):
        raise ValueError(f"{name} has {rows.shape[1]} features, but {owner} has {width}.")
    return rows


def _checked(rows: ArrayLike, name: str) -> Array:
    if is_frame(rows):
        given, rows = rows, as_floats(rows, name)
        check_finite(rows, name, given)
    return dense(check_array(rows, accept_sparse="csr", dtype=FLOATS, input_name=name), name)


def dense(rows: Any, name: str) -> Array:
    return densified(rows, name) if sparse.issparse(rows) else rows


def read_weights(weights: ArrayLike, name: str, rows: Array, rows_name: str) -> Array:
    masses = check_masses(weights, name, len(rows), f"{rows_name} has shape {rows.shape}")
    return masses / masses.sum()


def read_labels(labels: ArrayLike, name: str, n_rows: int) -> Array | None:
    if labels is None:
        return None
    array = np.asarray(dense(to_host(labels), name))
    if array.dtype.kind in "US" and not hasattr(labels, "dtype"):
        array = np.array(labels, dtype=object)  # NumPy would turn a NaN among strings into "nan".
    if array.shape[:1] != (n_rows,):
        raise ValueError(
            f"{name} has shape {array.shape}, but must have one entry for each of {n_rows} rows."
        )
    return array


def read_groups(groups: ArrayLike, n_rows: int) -> tuple[list[Any], Array]:
    """Return the groups' names, and each row's index among them."""
    labels = np.asarray(read_labels(groups, "groups", n_rows))
    indices: dict[Any, int] = {}
    if labels.size != n_rows or any(map(is_missing, names := labels.ravel().tolist())):
        raise ValueError("groups must hold one name for each row, and none may be missing.")
    codes = np.array([indices.setdefault(name, len(indices)) for name in names])
    return list(indices), codes


def refuse_target_as_y(X: Array, y: ArrayLike, has_reference: bool, any_width: bool) -> None:
    """Catch `fit(X_source, X_target)`. With a reference, a table as long as X may be a real y."""
    shape = () if y is None else getattr(y, "shape", None) or np.asarray(y, dtype=object).shape
    fits = len(shape) == 2 and (
        shape[1] == X.shape[1] or (any_width and (shape[1] > 1 or shape[0] != len(X)))
    )
    if fits and not (has_reference and shape[0] == len(X)):
        raise ValueError(
            "The second argument of fit is y, the source's labels, but it looks like target rows. "
            "Pass the target by name: fit(X_source, X_target=X_target)."
        )


def reference_sample(reference: str, size: int, like: Array, random_state: Any) -> Array:
    """Return `size` evenly spread points of the standard normal or the unit cube."""
    seed = check_random_state(random_state).randint(2**31)
    engine = qmc.Sobol(like.shape[1], rng=seed)
    # Half a cell's offset avoids 0, whose normal quantile is infinite.
    uniform = engine.random_base2((size - 1).bit_length())[:size] + 2.0**-31
    return (uniform if reference == "uniform" else norm.ppf(uniform)).astype(like.dtype)
