"""What a few known target labels teach: how the teachers err there, and how far to trust the source."""

import numpy as np

from skot._typing import Array
from skot.metrics.shift.space import squared_distances

_MAX_KNOWN = 1000
# Least bold first. Each ridge must beat the best so far by a margin, as few labels mislead easily.
_RIDGES = (10.0, 3.0, 1.0, 0.3, 0.1)
_MARGIN = 0.9  # a correction must cut the held-out error to this share


def corrected(answers: Array, points: Array, known: Array, truth: Array) -> tuple[Array, float]:
    """Correct answers by a kernel ridge fit to their errors on the known rows, if leaving one out favours it.

    The kernel compares places and answers, so it can mend an offset, a gain or classes that swap. Also return
    the share of the squared error that is left: 1 if nothing was mended.
    """
    known, truth = known[:_MAX_KNOWN], truth[:_MAX_KNOWN]
    errors = truth - answers[known]
    kernel = np.ones((len(points), len(known)))
    for features in (points, answers - answers.mean(axis=0)):
        distances = squared_distances(features, features[known])
        kernel += np.exp(-2 * distances / (distances.mean() or 1.0))
    before = least = np.mean(errors**2)
    correction = 0.0
    for ridge in _RIDGES if len(known) > 2 else ():
        inverse = np.linalg.inv(kernel[known] + ridge * np.eye(len(known)))
        coefficients = inverse @ errors
        if (held_out := np.mean((coefficients / np.diag(inverse)[:, None]) ** 2)) < _MARGIN * least:
            least = held_out
            correction = kernel @ coefficients
    return answers + correction, float(least / before) if before else 1.0
