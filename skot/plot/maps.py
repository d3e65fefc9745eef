from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skot._frames import column_names
from skot._typing import ArrayLike
from skot.metrics.scorers.source import flat_steps, is_adapter
from skot.plot.base import Display, matplotlib, styled, two_features

_MAX_LINES = 300


class MapDisplay(Display):
    """Rows joined to their images, over the target. With one feature, the graph of the map.

    Parameters
    ----------
    X, images : array-like of shape (n, d)
    X_target : array-like of shape (m, d), default=None
    features : pair of int, default=(0, 1)
        The columns to draw.

    Attributes
    ----------
    ax_, figure_, artist_
        The axes, their figure and the lines, of which at most 300 are drawn.

    Examples
    --------
    >>> import skot
    >>> X = [[0, 0], [1, 0]]
    >>> mapping = skot.BarycentricMapping(0).fit(X, X_target=[[0, 2], [1, 3]])
    >>> skot.plot.MapDisplay.from_estimator(mapping, X).images
    array([[0., 2.],
           [1., 3.]])
    """

    def __init__(
        self, X: ArrayLike, images: ArrayLike, X_target: ArrayLike = None, features: tuple[int, int] = (0, 1)
    ) -> None:
        self.X, self.images = two_features(X, features, "X"), two_features(images, features, "images")
        self._names = column_names(X)
        if self.X.shape != self.images.shape:
            raise ValueError(f"X and images must have one shape; got {self.X.shape} and {self.images.shape}.")
        self.X_target = None if X_target is None else two_features(X_target, features, "X_target")
        self.features = features

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, *, features: tuple[int, int] = (0, 1), ax: Any = None, **style: Any
    ) -> Self:
        """Draw where a fitted mapping sends the source rows X. In a pipeline, as they reach its adapter."""
        check_is_fitted(estimator)
        for step in flat_steps(estimator):
            if not hasattr(step, "transform"):
                break
            images = (step.transform_source if is_adapter(step) else step.transform)(X)
            mapping = getattr(step, "mapping_", step)
            if hasattr(mapping, "X_target_"):
                target = mapping.X_target_ if getattr(step, "_target", None) is None else step._target
                return cls(X, images, target, features).plot(ax, **style)
            X = images
        raise ValueError(f"This display needs a mapping, or a pipeline with one; got {estimator!r}.")

    def _draw(self, ax: Any, style: dict[str, Any]) -> Any:
        if self.X.shape[1] == 1:
            order = np.argsort(self.X[:, 0])
            ax.set(xlabel="Row", ylabel="Image")
            return styled(ax.plot(self.X[order], self.images[order])[0], style)
        ends = np.stack([self.X, self.images], axis=1)[:: -(-len(self.X) // _MAX_LINES)]
        collections = matplotlib("collections")
        lines = collections.LineCollection(ends, color="gray", linewidth=0.5, alpha=0.4, zorder=0)
        ax.add_collection(styled(lines, style))
        ax.scatter(*self.X.T, s=10, color="C0", label="Source")
        if self.X_target is not None:
            ax.scatter(*self.X_target.T, s=10, color="C1", alpha=0.6, label="Target")
        ax.scatter(*self.images.T, s=12, color="black", marker="+", linewidth=0.7, label="Images")
        across, up = (self._names[k] if self._names else f"Feature {k}" for k in self.features)
        ax.set(xlabel=across, ylabel=up)
        ax.legend()
        return lines
