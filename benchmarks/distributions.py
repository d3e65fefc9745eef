"""Sections on collections of distributions."""

import time
import tracemalloc
from itertools import combinations

import numpy as np
import ot
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, squareform
from sklearn.datasets import load_digits
from sklearn.model_selection import StratifiedGroupKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer
from sklearn.svm import SVC

import skot
from benchmarks.data import bbcsport, clouds, mnist
from benchmarks.timing import SEEDS, Race, race, race_row, race_table, seconds, table, timed
from skot.geometry import Grid
from skot.metrics.distances.sliced import sliced_wasserstein_distance
from skot.metrics.pairwise.matrix import pairwise_distances

_TIMED_PAIRS = 3000
_MANY_POINTS = 1_000_000


def _emd_loop(images, pairs):
    """Return W2 for each pair, with the non-empty bins and the whole cost matrix prepared once."""
    nodes = np.indices(images.shape[1:]).reshape(2, -1).T
    costs, rows = cdist(nodes, nodes, "sqeuclidean"), images.reshape(len(images), -1)
    bins = [np.flatnonzero(row) for row in rows]
    masses = [row[kept] / row.sum() for row, kept in zip(rows, bins, strict=True)]
    return np.sqrt([ot.emd2(masses[i], masses[j], costs[np.ix_(bins[i], bins[j])]) for i, j in pairs])


def _pairwise_race(images, n, seed):
    images = np.random.default_rng(seed).choice(images, n, replace=False)
    return race(
        lambda: pairwise_distances(images, support=Grid(images.shape[1:])),
        lambda: _emd_loop(images, combinations(range(n), 2)),
        lambda ours, theirs: assert_allclose(squareform(ours), theirs, rtol=0, atol=1e-7),
    )


def _neighbours_race(images, seed):
    rng = np.random.default_rng(seed)
    images = rng.choice(images, 1000, replace=False)
    search = skot.WassersteinKNeighborsTransformer(3, Grid((28, 28)))
    ours, (distances, _) = timed(lambda: search.fit(images).kneighbors())
    queries = range(_TIMED_PAIRS // 1000)
    theirs, rows = timed(lambda: _emd_loop(images, [(i, j) for i in queries for j in range(1000)]))
    assert_allclose(distances[queries], np.sort(rows.reshape(-1, 1000))[:, 1:4], rtol=0, atol=1e-7)
    return Race(ours, theirs * (1000 * 999 / 2) / _TIMED_PAIRS)


def _sliced_race(n, m, is_weighted, seed):
    X, Y = clouds(n, 10, seed)
    Y = Y[:m]
    rng = np.random.default_rng(seed)
    a, b = (rng.dirichlet(np.ones(size)) if is_weighted else None for size in (n, m))
    directions = skot.SlicedWassersteinEmbedding(random_state=seed).fit([X[:1]]).directions_

    def theirs():
        runs = np.split(directions, 1 if n < _MANY_POINTS else 10)
        return np.sqrt(
            np.mean([ot.sliced_wasserstein_distance(X, Y, a, b, projections=run.T) ** 2 for run in runs])
        )

    return race(
        lambda: sliced_wasserstein_distance(X, Y, a, b, random_state=seed),
        theirs,
        lambda ours, theirs: assert_allclose(ours, theirs, rtol=0, atol=1e-7),
    )


def collections(folder):
    """## Distances between distributions

    The peer is a loop of `ot.emd2` over each pair's non-empty bins, with each pair solved once, and values
    must agree to 1e-7. For the neighbours it is timed on the 3,000 pairs of three queries, and scaled to the
    499,500 that it would need. The images are scikit-learn's digits (Alpaydin and Kaynak) and MNIST (LeCun,
    Cortes and Burges).
    """
    digits, images = load_digits().images, mnist()[0]
    races = {
        "Pairwise W2, 200 digits": [_pairwise_race(digits, 200, seed) for seed in SEEDS],
        "Pairwise W2, 80 MNIST images": [_pairwise_race(images, 80, seed) for seed in SEEDS],
        "3 neighbours among 1,000 MNIST images": [_neighbours_race(images, seed) for seed in SEEDS],
    }
    return race_table([race_row(problem, "`ot.emd2`", found) for problem, found in races.items()])


def sliced(folder):
    """## The sliced distance

    W2 between the synthetic clouds with d = 10, along the same 50 directions. Values must agree to 1e-7.
    Weights are drawn uniformly from the simplex. A million points are one problem, not three, and POT takes
    their directions five at a time, to bound its memory.
    """
    rows = []
    for n in (1000, 10_000, 100_000, _MANY_POINTS):
        for m, is_weighted in ((n, False), (7 * n // 10, False), (n, True), (7 * n // 10, True)):
            races = [
                _sliced_race(n, m, is_weighted, seed) for seed in SEEDS[: 1 if n == _MANY_POINTS else None]
            ]
            problem = f"{n:,} and {m:,} points{', weighted' * is_weighted}"
            rows.append(race_row(problem, "`ot.sliced_wasserstein_distance`", races))
    return race_table(rows)


def collection_memory(folder):
    """## Memory for collections

    The peak of what is allocated beyond the input and the output, by `tracemalloc`, at ten times the sizes
    above and the default `working_memory` of 1,024 MiB. The 10,000 images are 5,000 and their transposes.
    """
    digits, images, (X, Y) = load_digits().images, mnist()[0], clouds(1_000_000, 10)
    digits, images = np.vstack([digits, digits[:203].mT]), np.vstack([images, images.mT])
    runs = {
        "Pairwise W2, 2,000 digits": lambda: pairwise_distances(digits, support=Grid((8, 8))),
        "Pairwise W2, 800 MNIST images": lambda: pairwise_distances(images[:800], support=Grid((28, 28))),
        "3 neighbours among 10,000 MNIST images": lambda: (
            skot.WassersteinKNeighborsTransformer(3, Grid((28, 28))).fit(images).kneighbors()
        ),
        "Sliced W2, n = 1,000,000": lambda: sliced_wasserstein_distance(X, Y),
    }
    rows = []
    for name, run in runs.items():
        tracemalloc.start()
        output = np.asarray(run()).nbytes
        rows.append([name, f"{(tracemalloc.get_traced_memory()[1] - output) / 2**20:.0f} MiB"])
        tracemalloc.stop()
    return table(["Problem", "Peak"], rows)


def classification(folder):
    """## Classifying distributions

    Accuracy and total time of five-fold cross-validation, with nothing tuned: 3 neighbours, and `C=10`. MNIST
    has 1,000 images. BBCSport (Greene and Cunningham 2006) has 737 documents, as counts over 50-dimensional
    GloVe vectors (Pennington, Socher and Manning), with `p=1` for neighbours; repeated documents stay in one
    fold. The Euclidean baselines see rows of unit length.
    """
    images, labels = mnist()
    some = np.random.default_rng(0).permutation(len(images))[:1000]
    tasks = [(images[some].reshape(-1, 784), labels[some], some, Grid((28, 28)), 2), (*bbcsport(), 1)]
    columns = [_cross_validate(*task) for task in tasks]
    rows = [[name, *columns[0][name], *columns[1][name]] for name in columns[0]]
    return table(["Pipeline", "MNIST", "Time", "BBCSport", "Time"], rows)


def _cross_validate(X, y, groups, support, p):
    pipelines = {
        "Euclidean k-NN": (Normalizer(), KNeighborsClassifier(3)),
        "`WassersteinKNeighborsTransformer`, k-NN": (
            skot.WassersteinKNeighborsTransformer(3, support, p=p),
            KNeighborsClassifier(3, metric="precomputed"),
        ),
        "Euclidean `SVC`": (Normalizer(), SVC(C=10)),
        "`WassersteinKernel`, `SVC`": (
            skot.WassersteinKernel(support=support),
            SVC(C=10, kernel="precomputed"),
        ),
        "`SlicedWassersteinEmbedding`, `SVC`": (skot.SlicedWassersteinEmbedding(support=support), SVC(C=10)),
        "`LinearWassersteinEmbedding`, `SVC`": (skot.LinearWassersteinEmbedding(support=support), SVC(C=10)),
    }
    folds, cells = StratifiedGroupKFold(5, shuffle=True, random_state=0), {}
    for name, steps in pipelines.items():
        start = time.perf_counter()
        scores = cross_val_score(make_pipeline(*steps), X, y, groups=groups, cv=folds, error_score="raise")
        cells[name] = f"{scores.mean():.1%}", seconds(time.perf_counter() - start)
        print(name, *cells[name], flush=True)
    return cells
