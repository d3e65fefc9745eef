"""Images on a `Grid`. Those in colour have one more axis, the last, and are handled channel by channel."""

from typing import Any

import numpy as np

from skot._arrays import to_host
from skot._typing import Array
from skot._validation import as_floats
from skot.geometry import Grid, PeriodicGrid


def channels_of(X: Any, name: str, support: Any, count: int | None = None) -> list[Array] | None:
    """Return a stack of grey images for each channel, or None if X is not in colour.

    `count` is the number of channels that it must have.
    """
    channels = None
    if isinstance(support, Grid | PeriodicGrid):
        shapes = _shapes(X)
        if len(shapes) == 1 and shapes[0][:-1] == support.shape:
            images = as_floats([to_host(image) for image in X] if isinstance(X, list | tuple) else X, name)
            channels = list(np.moveaxis(images, -1, 0))
    if count is not None and len(channels or ()) != count:
        raise ValueError(
            f"{name} must hold images of shape {(*support.shape, count)}, as the others do; got {_shapes(X)}."
        )
    return channels


def wrong_images(X: Any, name: str, grid: Grid) -> str:
    """Return the complaint about samples that are no images on this grid."""
    shapes = _shapes(X)
    if len(shapes) == 1 and shapes[0][:-1] == grid.shape:
        return (
            f"{name} holds colour images of shape {shapes[0]}, but here the grid takes only its own shape, "
            f"{grid.shape}. Pass one channel, or use pairwise_distances, WassersteinDistances or "
            "WassersteinBarycenter, which take all."
        )
    odd = next((shape for shape in shapes if shape != grid.shape), None)
    return (
        f"{name} has a sample of shape {odd}, but the grid has shape {grid.shape}. Each image needs that "
        "shape, and all or none a last axis of channels. Point clouds take no support."
    )


def _shapes(X: Any) -> list[tuple[int, ...]]:
    if hasattr(X, "shape") and len(X.shape) != 1:
        return [tuple(X.shape[1:])]
    try:
        return list(dict.fromkeys(tuple(np.shape(getattr(sample, "points", sample))) for sample in X))
    except (TypeError, ValueError):
        return []
