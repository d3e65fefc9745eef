"""Sparse rows and texts, which are too wide to move, and are compared along their principal axes."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.utils import check_array
from sklearn.utils.extmath import randomized_svd, row_norms

from skot._frames import is_frame, is_missing
from skot._memory import can_densify
from skot._typing import Array, ArrayLike

# Sparse rows up to this width are a table like any other, as an encoder gives it.
_MAX_NARROW = 256
_N_AXES = 100
_ENOUGH_ROWS = 10_000


def stays_sparse(X: Any, Y: Any) -> bool:
    """Tell whether two domains are texts, or sparse rows that are too wide or too many to be a table."""
    if not (sparse.issparse(X) and X.ndim == 2):
        return is_text(X)
    return X.shape[1] > _MAX_NARROW or not all(can_densify(one) for one in (X, Y) if sparse.issparse(one))


def is_text(X: Any) -> bool:
    """Tell whether X is a flat sequence of documents."""
    if is_frame(X) or isinstance(X, str) or len(getattr(X, "shape", (0,))) != 1 or not hasattr(X, "__len__"):
        return False
    return not sparse.issparse(X) and any(isinstance(row, str) for row in documents(X))


def documents(X: Any) -> list[Any]:
    return X.to_pylist() if hasattr(X, "to_pylist") else list(X)


def stack_wide(X: ArrayLike, Y: ArrayLike) -> tuple[Any, int, list[str] | None]:
    """Return the rows of X above those of the target, as a CSR array; how many are X's; and any words."""
    if is_text(X):
        if not is_text(Y):
            raise ValueError("X holds documents, so X_target must be a flat sequence of strings too.")
        texts = ["" if is_missing(text) else str(text) for text in documents(X) + documents(Y)]
        vectoriser = TfidfVectorizer(token_pattern=r"\w+", sublinear_tf=True)
        rows = sparse.csr_array(vectoriser.fit_transform(texts))
        return rows, len(X), vectoriser.get_feature_names_out().tolist()
    first, second = (
        sparse.csr_array(check_array(rows, accept_sparse="csr", dtype=np.float64, input_name=name))
        for rows, name in ((X, "X"), (Y, "X_target"))
    )
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"X_target has {second.shape[1]} features, but the source has {first.shape[1]}.")
    return sparse.vstack([first, second], format="csr"), first.shape[0], None


def principal_points(rows: Any) -> Array:
    """Return sparse rows' latent semantic coordinates (Deerwester et al., 1990)."""
    sample = rows[:: 1 + rows.shape[0] // _ENOUGH_ROWS]
    # A word of one document relates it to no other.
    shared = np.flatnonzero(np.bincount(sample.indices, minlength=rows.shape[1]) > 1)
    sample = sample[:, shared]
    if not sample.count_nonzero():
        return np.zeros((rows.shape[0], 1))
    scale = np.abs(sample.data).max()
    reduced = (sample / scale).astype(np.float32)
    axes = randomized_svd(reduced, min(_N_AXES, *sample.shape), n_iter=3, random_state=0)[2]
    return (rows[:, shared] / scale) @ axes.T


def stressing_pivots(rows: Any, n_source: int) -> Any:
    """Weigh down the words that one domain uses far more than the other, and keep each row's length.

    What is left are the pivots of Blitzer et al. (2006), by which the domains' classes can be matched.
    """
    sides = rows[:n_source], rows[n_source:]
    counts = [np.bincount(side.indices[side.data != 0], minlength=rows.shape[1]) for side in sides]
    source, target = ((count + 0.5) / side.shape[0] for count, side in zip(counts, sides, strict=True))
    weighted = rows @ sparse.diags_array(np.sqrt(np.minimum(source / target, target / source)))
    before, after = row_norms(rows), row_norms(weighted)
    return sparse.diags_array(before / np.where(after > 0, after, 1)) @ weighted
