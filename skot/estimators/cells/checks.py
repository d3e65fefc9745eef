"""Checks of sites, capacities and samplers."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from skot._frames import align_columns
from skot._labels import aligned
from skot._typing import Array, ArrayLike
from skot._validation import as_floats, as_points, check_count, check_masses
from skot.solvers.linear.exact.bounded import Bounds, require_room_for_bounds
from skot.solvers.semidiscrete.lloyd import whole_sizes

_DEFAULT_CELLS = 8
_LARGEST_WHOLE = 1e12  # total, up to which sums of whole weights are safely exact
_ROUNDING = 1e-12
_MAX_FRUITLESS_DRAWS = 20


def check_sites(sites: ArrayLike, name: str, columns: Any, width: int) -> Array:
    ordered = align_columns(aligned(sites, None, name, ""), columns, name, "X")
    points = as_points(ordered, name).astype(np.float64, order="C")
    if points.shape[1] != width:
        raise ValueError(f"{name} has {points.shape[1]} features, but the data has {width}.")
    return points


def count_cells(sites: Array | None, capacities: ArrayLike, n_cells: Any, available: float) -> int:
    """Return the number of cells. Sites that are yet to be chosen need as many `available` distinct rows."""
    if sites is not None:
        if n_cells is not None and check_count(n_cells, "n_cells") != len(sites):
            raise ValueError(f"n_cells is {n_cells}, but there are {len(sites)} sites.")
        return len(sites)
    if n_cells is None and capacities is None:
        return int(min(_DEFAULT_CELLS, available))
    wanted = as_floats(aligned(capacities, None, "", ""), "capacities").size if n_cells is None else n_cells
    count = check_count(wanted, "n_cells")
    if count > available:
        raise ValueError(
            f"Cannot choose {count} sites from {available} distinct rows; give sites, or more rows."
        )
    return count


def check_capacities(capacities: ArrayLike, count: int) -> Array:
    shares = check_masses(capacities, "capacities", count, f"there are {count} cells")
    shares /= shares.max()
    return shares / shares.sum()


def check_sizes(
    capacities: ArrayLike, min_size: ArrayLike, max_size: ArrayLike, count: int, weights: Array
) -> Bounds:
    """Return the least and the largest weight of each cluster. They are whole if the rows' weights are."""
    total = weights.sum()
    is_whole = total < _LARGEST_WHOLE and bool((weights == np.rint(weights)).all())
    if min_size is None and max_size is None:
        shares = check_capacities(capacities, count)
        sizes = whole_sizes(shares, int(total)).astype(np.float64) if is_whole else shares * total
        if not sizes.all():
            raise ValueError(
                f"With n_samples={len(weights)}, cluster {sizes.argmin()} of {count} would be empty."
            )
        return Bounds(sizes, sizes)
    if capacities is not None:
        raise ValueError("capacities sets the sizes, and min_size and max_size bound them; give one kind.")
    # Rows near a border are stored with their costs, and are at least about a dozen for each cluster.
    require_room_for_bounds(min(len(weights), 12 * count), count)
    lower = _check_bound(
        min(weights.min(), total / count) if min_size is None else min_size, "min_size", count
    )
    upper = _check_bound(total if max_size is None else max_size, "max_size", count)
    if (lower > upper).any() and min_size is not None and max_size is not None:
        raise ValueError(f"min_size is above max_size, for cluster {np.argmax(lower > upper)}.")
    lower, upper = (np.ceil(lower), np.floor(upper)) if is_whole else (lower, upper)
    amount = f"{total:g} rows" if (weights == 1).all() else f"a total sample_weight of {total:g}"
    if lower.sum() > total * (1 + _ROUNDING):
        raise ValueError(f"{count} clusters of min_size need {lower.sum():g}, but X has {amount}.")
    if upper.sum() < total * (1 - _ROUNDING):
        raise ValueError(f"{count} clusters of max_size hold {upper.sum():g}, but X has {amount}.")
    if weights.max() > upper.max():
        raise ValueError(f"A row's sample_weight of {weights.max():g} is above max_size.")
    if (lower > upper).any() or not upper.all():
        raise ValueError(f"No rows fit the size of cluster {np.argmax((lower > upper) | (upper == 0))}.")
    return Bounds(lower, np.minimum(upper, total))


def _check_bound(size: ArrayLike, name: str, count: int) -> Array:
    sizes = as_floats(size, name).astype(np.float64)
    if sizes.shape not in ((), (count,)) or not (sizes >= 0).all():
        raise ValueError(
            f"{name} must be a number from 0 up, or one for each of {count} clusters; got {size!r}."
        )
    return np.broadcast_to(sizes, count).copy()


def refuse_equal_sites(sites: Array, capacities: Array) -> None:
    active = np.flatnonzero(capacities)
    order = active[np.lexsort(sites[active].T)]
    if len(equal := np.flatnonzero((sites[order[1:]] == sites[order[:-1]]).all(axis=1))):
        raise ValueError(
            f"sites {order[equal[0]]} and {order[equal[0] + 1]} are duplicates, so no border can part their "
            "cells. Merge them, and add their capacities."
        )


def is_sampler(density: Any) -> bool:
    return callable(density) or hasattr(density, "rvs")


def check_sampler(sampler: Any, bounds: Array | None, rng: np.random.Generator) -> Callable[[int], Array]:
    """Return a function that gives so many checked draws, all within the bounds."""

    def call(size: int) -> ArrayLike:
        if hasattr(sampler, "rvs"):
            return sampler.rvs(size=size, random_state=rng)
        return sampler(size, rng) if _wants_generator(sampler) else sampler(size)

    def draw_once(size: int) -> Array:
        if np.ndim(drawn := call(size)) == 0:
            raise ValueError(
                "A callable density must be a sampler, which returns n rows. Give a pdf as an image."
            )
        points = as_points(drawn, "The sampler's output").astype(np.float64)
        if len(points) != size or (bounds is not None and points.shape[1] != len(bounds)):
            expected = f"({size}, {'n_features' if bounds is None else len(bounds)})"
            raise ValueError(f"The sampler must return shape {expected}; got {points.shape}.")
        if bounds is None:
            return points
        return points[((bounds[:, 0] <= points) & (points <= bounds[:, 1])).all(axis=1)]

    def draw(size: int) -> Array:
        parts: list[Array] = []
        while sum(map(len, parts)) < size:
            parts.append(draw_once(max(size, 2)))
            if sum(map(len, parts)) < size * (len(parts) - _MAX_FRUITLESS_DRAWS) / 100:
                raise ValueError("Fewer than 1 % of the sampler's draws lie within bounds.")
        return np.vstack(parts)[:size]

    return draw


def _wants_generator(sampler: Callable[..., Any]) -> bool:
    try:
        parameters = inspect.signature(sampler).parameters.values()
    except ValueError:
        return False
    positional = [one for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    return sum(one.default is one.empty for one in positional) == 2
