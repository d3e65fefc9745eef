import numpy as np

from skot._frames import column_names, row_labels
from skot._labels import aligned
from skot._storage import Versioned
from skot._typing import ArrayLike
from skot._validation import as_floats


class Measure(Versioned):
    """A weighted point cloud: one sample of a collection, or an argument of a metric.

    Its values are checked where it is used, so that an error can name the sample.

    Parameters
    ----------
    points : array-like of shape (n, d) or (n,)
        A flat array is points on a line.
    weights : array-like of shape (n,), default=None
        None is uniform. Metrics and estimators normalise them.

    Attributes
    ----------
    points : ndarray of shape (n, d)
    weights : ndarray of shape (n,)

    Examples
    --------
    >>> from skot import Measure
    >>> from skot.metrics import wasserstein_distance
    >>> round(wasserstein_distance(Measure([3, 0], [0.9, 0.1]), [0], p=1), 6)
    2.7
    """

    _names: list[str] | None = None  # of the coordinates, if a data frame gave them

    def __init__(self, points: ArrayLike, weights: ArrayLike = None) -> None:
        self._names = column_names(points)
        weights = aligned(weights, row_labels(points), "weights", "points")
        points = np.array(as_floats(points, "points"), ndmin=1)
        self.points = points[:, None] if points.ndim == 1 else points
        uniform = np.ones(len(points), points.dtype) / len(points)
        self.weights = uniform if weights is None else np.array(as_floats(weights, "weights"))

    def __repr__(self) -> str:
        return f"Measure(points of shape {self.points.shape})"
