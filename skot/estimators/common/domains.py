"""The two domains of a fit, and the reference distributions that can stand for a target."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import norm, qmc
from sklearn.utils import check_random_state

from skot._typing import Array, ArrayLike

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

    def between(self, rows: Array, a: Array, columns: Array, b: Array) -> "Domains":
        """Return some rows of each domain, with new weights."""
        y = None if self.y is None else self.y[rows]
        y_target = None if self.y_target is None else self.y_target[columns]
        return Domains(self.X[rows], a, y, self.Y[columns], b, y_target, self.is_reference)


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
