"""A density on a box that is constant on each pixel."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from skot._typing import Array, ArrayLike
from skot._validation import as_floats, check_finite, check_magnitude, check_masses


@dataclass(frozen=True)
class Density:
    image: Array  # the pixels' masses, which sum to 1; axis k runs along coordinate k
    bounds: Array  # of shape (d, 2)

    @property
    def centre(self) -> Array:
        return self.bounds.mean(axis=1)

    @property
    def halves(self) -> Array:
        return (self.bounds[:, 1] - self.bounds[:, 0]) / 2

    @property
    def has_exact_cells(self) -> bool:
        return self.image.ndim <= 2 or self.image.shape == (1, 1, 1)

    def marginal(self, axis: int) -> Array:
        return np.moveaxis(self.image, axis, 0).reshape(self.image.shape[axis], -1).sum(axis=1)

    def quantiles(self, axis: int, levels: Array) -> Array:
        """Return quantiles of one coordinate, measured from the centre."""
        ends = np.append(0, np.cumsum(self.marginal(axis)))
        return np.interp(levels, ends, np.linspace(-1, 1, len(ends))) * self.halves[axis]

    def mean_square(self) -> float:
        """Return the mean squared distance from the centre."""
        total = 0.0
        for axis, size in enumerate(self.image.shape):
            middles = (2 * np.arange(size) + 1) / size - 1
            total += self.halves[axis] ** 2 * (self.marginal(axis) @ middles**2 + 1 / (3 * size**2))
        return float(total)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Return points that are spread more evenly than independent draws."""
        d = len(self.bounds)
        uniform = qmc.Sobol(d + 1, rng=rng).random_base2((size - 1).bit_length())[:size]
        inside = uniform[:, :d]
        if self.image.size > 1:
            ends = np.cumsum(self.image)
            flat = np.searchsorted(ends, uniform[:, d] * ends[-1], "right")
            pixels = np.unravel_index(flat, self.image.shape)
            inside = (np.transpose(pixels) + inside) / self.image.shape
        return self.bounds[:, 0] + 2 * self.halves * inside


def check_bounds(bounds: ArrayLike) -> Array:
    box = np.zeros(0) if bounds is None else as_floats(bounds, "bounds").astype(np.float64)
    if box.ndim != 2 or box.shape[1] != 2 or not len(box):
        raise ValueError(
            f"bounds must be [(low, high), ...], with one pair for each feature; got {bounds!r}."
        )
    check_finite(box, "bounds")
    check_magnitude(box, "bounds")
    if (box[:, 0] >= box[:, 1]).any():
        raise ValueError(f"bounds must have each low below its high; got {box.tolist()}.")
    return box


def read_density(image: ArrayLike, bounds: Array) -> Density:
    """Check an image. None is uniform."""
    d = len(bounds)
    # NumPy allows only so many axes, and a single pixel needs few.
    uniform = np.ones((1,) * min(d, 4))
    if image is None:
        return Density(uniform, bounds)
    pixels = as_floats(image, "density")
    if pixels.ndim != d or not pixels.size:
        raise ValueError(f"density must have one axis for each of the {d} bounds; got shape {pixels.shape}.")
    masses = check_masses(pixels.ravel(), "density", pixels.size, "")
    masses /= masses.max()
    return Density(uniform if masses.min() == 1 else masses.reshape(pixels.shape) / masses.sum(), bounds)
