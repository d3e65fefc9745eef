"""Telling photographs from other histograms, since their default barycenter must not be debiased.

Debiasing undoes a blur, and so rings around every edge that is sharper than that blur. A photograph is full
of such edges, and has no empty background to hide the ripples in.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from skot.measures.collection import Collection

# Epsilon falls to this share of the usual, but not below this many squared pixels.
_SHARPER, _LEAST_BLUR = 0.05, 1.5
# Most pixels have at least this share of the mean brightness.
_DARK = 0.01
# The share of the mass in detail of about a pixel. A smooth density has far less.
_DETAIL = 0.005
_MAX_INSPECTED = 8


def photograph_epsilon(X: Collection, usual: float) -> float | None:
    """Return one whose blur can be left in, or None if these are no photographs, or too small to ring."""
    if X.grid is None or len(X.grid.shape) < 2:
        return None
    least = _LEAST_BLUR * max(X.grid.steps) ** 2
    if usual < 2 * least:
        return None
    images = (X.histogram(i).reshape(X.grid.shape) for i in X.representatives(_MAX_INSPECTED))
    return max(_SHARPER * usual, least) if any(map(_is_photograph, images)) else None


def _is_photograph(image: np.ndarray) -> bool:
    # Filtering twice leaves next to nothing of a smooth slope or bump.
    detail = image - gaussian_filter(image, 1)
    detail -= gaussian_filter(detail, 1)
    return bool(np.median(image) > _DARK * image.mean() and np.abs(detail).sum() > _DETAIL)
