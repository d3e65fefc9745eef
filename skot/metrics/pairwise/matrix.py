"""Matrices of distances between collections."""

import math
from functools import partial
from typing import Any

import numpy as np

from skot._memory import require_room
from skot._progress import reporting
from skot._scaling import power_mean
from skot._typing import Array
from skot.backends.jobs import map_chunks, wanted_chunks
from skot.backends.threads import row_slices
from skot.measures.collection import Collection
from skot.measures.images import channels_of
from skot.metrics.distances.base import Distance
from skot.metrics.distances.registry import make_distance


def pairwise_distances(
    X: Any,
    Y: Any = None,
    *,
    distance: str = "wasserstein",
    support: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
    **params: Any,
) -> Array:
    """Return the distance from each distribution in X to each in Y.

    Whatever a distance takes from the data, such as epsilon or its directions, is shared by all pairs.

    Parameters
    ----------
    X : collection of n distributions
        A table with one histogram a row (an array, a data frame or a sparse matrix), or a list of point
        clouds or `Measure` objects, or a 3-D array of clouds. Weights are normalised. Histograms may also be
        dicts of counts, or images on a `Grid`. Colour images, whose last axis is the channels, are compared
        channel by channel: the result is the mean of order `p` of those distances.
    Y : collection of m distributions, default=None
        Of the same kind. None is X.
    distance : str, default="wasserstein"
        "wasserstein", "sinkhorn", "sliced", "max_sliced", "spherical_sliced", "gaussian", "energy", "mmd",
        "hausdorff" or "gromov", for the function of that name in `skot.metrics`; a `kind` of
        `phi_divergence`; "linear", for the distance between the rows of a `LinearWassersteinEmbedding`; or
        "gaussian_mixture", for lists of mixtures. "gromov" also takes lists of `Graph` objects.
    support : array-like of shape (n_bins, d), dict, Grid or matrix, default=None
        Where the bins of histograms are. None is 0, 1, 2, ... on a line. With `metric="precomputed"`, the
        ground distances between them. A frame, a series or a dict of vectors is aligned with the histograms'
        labels, and may have more.
    n_jobs : int, default=None
        joblib workers. Without any, the compiled distances still use all cores.
    verbose : bool, default=False
        Print the progress.
    **params
        The keyword arguments of that distance's function, such as `p`, `metric` or `reg`.

    Returns
    -------
    ndarray of shape (n, m)

    Examples
    --------
    >>> from skot.metrics import pairwise_distances
    >>> pairwise_distances([[1, 0, 0], [0, 0, 5]], support=[[0, 0], [1, 1], [3, 4]])
    array([[0., 5.],
           [5., 0.]])
    """
    chosen = make_distance(distance, params)
    if (channels := channels_of(X, "X", support)) is not None:
        others = channels if Y is None or Y is X else channels_of(Y, "Y", support, len(channels))
        pairs = zip(channels, others or (), strict=True)
        matrices = [_between(chosen, *pair, support, n_jobs, verbose) for pair in pairs]
        return power_mean(matrices, chosen.channel_power)
    return _between(chosen, X, Y, support, n_jobs, verbose)


def _between(chosen: Distance, X: Any, Y: Any, support: Any, n_jobs: int | None, verbose: bool) -> Array:
    first = chosen.read(X, "X", support)
    second = first if Y is None or Y is X else chosen.read(Y, "Y", like=first)
    with reporting("pairwise_distances", verbose), chosen.sparing_the_compiler(first, second):
        chosen = chosen.calibrated(first, second)
        rows = chosen.prepared(first, n_jobs)
        columns = rows if second is first else chosen.prepared(second, n_jobs)
        return distance_matrix(chosen, rows, columns, n_jobs, np.result_type(first.dtype, second.dtype))


def distance_matrix(
    distance: Distance, X: Collection, Y: Collection, n_jobs: int | None, dtype: Any
) -> Array:
    """Compare prepared collections. If they are one object, symmetry saves half of the work."""
    shape = len(X), len(Y)
    require_room("A distance matrix", shape, np.dtype(dtype).itemsize, "Use an embedding, or neighbours.")
    is_mirrored = X is Y and distance.is_symmetric(X)
    tiles = _tiles(distance, X, Y, wanted_chunks(n_jobs))
    tiles = [(rows, columns) for rows, columns in tiles if not is_mirrored or rows.start <= columns.start]
    out = np.empty(shape, dtype)
    task = partial(_tile, distance, X, Y, is_mirrored)
    blocks = map_chunks(task, tiles, n_jobs, "tiles of pairs", nogil=distance.nogil)
    for block, (rows, columns) in zip(blocks, tiles, strict=True):
        out[rows, columns] = block
        if is_mirrored:
            out[columns, rows] = block.T
    return out


def distance_rows(distance: Distance, X: Collection, Y: Collection) -> Array:
    """Likewise, for use inside a worker."""
    out = np.empty((len(X), len(Y)))
    for tile in _tiles(distance, X, Y, 1):
        out[tile] = _tile(distance, X, Y, False, tile)
    return out


def _tiles(distance: Distance, X: Collection, Y: Collection, n_wanted: int) -> list[tuple[slice, slice]]:
    # Symmetry may drop half of them.
    shared_out = max(math.isqrt(len(X) * len(Y) // (2 * n_wanted)), 1) if n_wanted > 1 else math.inf
    rows = row_slices(len(X), math.ceil(len(X) / min(distance.run_length(X), shared_out)))
    columns = row_slices(len(Y), math.ceil(len(Y) / min(distance.run_length(Y), shared_out)))
    return [(some_rows, some_columns) for some_rows in rows for some_columns in columns]


def _tile(
    distance: Distance, X: Collection, Y: Collection, is_mirrored: bool, tile: tuple[slice, slice]
) -> Array:
    rows, columns = tile
    block = np.zeros((rows.stop - rows.start, columns.stop - columns.start))
    on_diagonal = is_mirrored and rows == columns
    i, j = np.triu_indices(len(block), 1) if on_diagonal else np.indices(block.shape).reshape(2, -1)
    if len(i):
        block[i, j] = distance.between(X, Y, rows.start + i, columns.start + j)
    return block + block.T if on_diagonal else block
