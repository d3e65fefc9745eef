from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.manifold import ClassicalMDS

from skot._typing import Array
from skot.geometry import Grid, PeriodicGrid
from skot.measures.graph import Graph
from skot.measures.measure import Measure
from skot.plot.base import Display, fitted_with, styled, two_features

_CENTRES = "barycenter_", "cluster_centers_", "centroids_"
_FEW_POINTS = 30


class BarycenterDisplay(Display):
    """Barycenters: as curves on a line, as images side by side on a grid, and else as weighted points.

    Parameters
    ----------
    barycenters : sequence of Measure or Graph
        A graph's nodes are placed by their distances.
    image_shape : pair of int, default=None
        The shape of the grid that they are on. Free points on it are laid out as its images are.
    features : pair of int, default=(0, 1)
        The coordinates to draw of points.
    names : sequence, default=None
        For the legend.

    Attributes
    ----------
    ax_, figure_, artist_
        The axes and their figure; and the image, or a list with an artist for each barycenter.

    Examples
    --------
    >>> import skot
    >>> model = skot.WassersteinBarycenter().fit([[1, 0, 0], [0, 0, 1]])
    >>> skot.plot.BarycenterDisplay.from_estimator(model).artist_[0].get_ydata()
    array([0., 1., 0.])
    """

    def __init__(
        self,
        barycenters: Sequence[Measure | Graph],
        image_shape: Any = None,
        features: tuple[int, int] = (0, 1),
        names: Sequence[Any] | None = None,
    ) -> None:
        self.names = range(len(barycenters)) if names is None else names
        self.barycenters, self.image_shape, self.features = barycenters, image_shape, features

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, features: tuple[int, int] = (0, 1), ax: Any = None, **style: Any
    ) -> Self:
        """Draw a fitted barycenter, or the centres of a Wasserstein k-means or nearest-centroid model."""
        model = fitted_with(estimator, *_CENTRES)
        found = next(getattr(model, name) for name in _CENTRES if hasattr(model, name))
        centres = [found] if isinstance(found, Measure | Graph) else list(found)
        grid = getattr(model, "support", None)
        if not isinstance(centres[0], Measure | Graph):
            raise ValueError(f"The centres of {estimator!r} are not distributions.")
        if hasattr(model, "channel_totals_"):
            centres = [Measure(found.points, found.weights * model.channel_totals_)]
        shape = grid.shape if isinstance(grid, Grid | PeriodicGrid) and len(grid.shape) == 2 else None
        return cls(centres, shape, features, getattr(model, "classes_", None)).plot(ax, **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> Any:
        if self.image_shape is not None and all(_fills(one, self.image_shape) for one in self.barycenters):
            images = [_picture(one.weights, self.image_shape) for one in self.barycenters]
            ax.set_axis_off()
            return styled(ax.imshow(np.hstack(images), cmap="Blues", vmin=0), style)
        named = zip(self.names, self.barycenters, strict=True)
        artists = [styled(self._draw_one(ax, one, str(name)), style) for name, one in named]
        if len(artists) > 1:
            ax.legend(title="Centre")
        return artists

    def _draw_one(self, ax: Any, one: Measure | Graph, label: str) -> Any:
        if isinstance(one, Graph):
            symmetric = (one.structure + one.structure.T) / 2
            points = ClassicalMDS(min(2, len(one.weights)), metric="precomputed").fit_transform(symmetric)
        else:
            points = two_features(one.points, self.features, "the barycenter")
        if self.image_shape is not None:
            points = points[:, ::-1]
            ax.yaxis.set_inverted(True)
        if points.shape[1] > 1:
            return ax.scatter(*points.T, s=30 * one.weights / one.weights.max(), label=label)
        order = np.argsort(points[:, 0])
        gaps = np.diff(np.sort(points[:, 0]))
        ax.set_ylabel("Mass")
        is_even = np.allclose(gaps, gaps[:1], atol=0)
        if is_even or len(points) <= _FEW_POINTS:
            return ax.plot(points[order, 0], one.weights[order], "-" if is_even else "o", label=label)[0]
        # Uneven points carry their density in their spacing too.
        heights, edges = np.histogram(points[:, 0], int(len(points) ** 0.5) + 1, weights=one.weights)
        return ax.stairs(heights, edges, label=label)


def _picture(weights: Array, shape: tuple[int, int]) -> Array:
    """Three channels are red, green and blue. Any other number of them stand side by side."""
    image = weights.reshape(*shape, -1) / weights.max()
    return image if image.shape[2] == 3 else np.hstack(list(np.moveaxis(image, 2, 0)))


def _fills(one: Any, shape: tuple[int, int]) -> bool:
    """Tell whether the points are the grid's bins, rather than free."""
    is_numbered = one.points.shape[1] == 1  # A periodic grid's bins have no coordinates.
    return len(one.weights) == shape[0] * shape[1] and (
        is_numbered or len(np.unique(one.points[:, 0])) == shape[0]
    )
