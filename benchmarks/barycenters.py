"""Sections on barycenters."""

import time
import warnings

import numpy as np
import ot
from sklearn.neighbors import KNeighborsClassifier

import skot
from benchmarks.data import clouds, cytometry, load
from benchmarks.processes import peak_memory
from benchmarks.timing import SEEDS, race, race_row, race_table, seconds, table, timed
from skot.geometry import Grid
from skot.metrics.pairwise.matrix import pairwise_distances

_UNIT_SQUARE = Grid((128, 128), spacing=1 / 127)
_VOLUMES = """
import numpy as np, skot
nodes = np.indices((64, 64, 64)).T
shapes = [(20, 2), (44, 1), (32, 9), (25, 3)]
balls = np.array([np.linalg.norm(nodes - centre, order, axis=-1) < 15 for centre, order in shapes])
assert skot.WassersteinBarycenter(skot.geometry.Grid((64, 64, 64)), debias={debias}).fit(balls).converged_
"""


def _images(kind):
    images = load("dotmark")["images_128"][kind, :4] + 1.0
    return images / images.sum(axis=(1, 2), keepdims=True)


def _blurred(images, epsilon, tol=1e-6):
    fitted = skot.WassersteinBarycenter(_UNIT_SQUARE, epsilon=epsilon, debias=False, tol=tol).fit(images)
    return fitted.barycenter_.weights.reshape(128, 128)


def _image_race(images, epsilon=2e-3, accuracy=1e-6):
    def pot(threshold):
        with warnings.catch_warnings(action="ignore"):
            return ot.bregman.convolutional_barycenter2d(images, epsilon, stopThr=threshold, stabThr=1e-300)

    truth, thresholds = _blurred(images, epsilon, tol=1e-11), 1e-5 / 2 ** np.arange(6)
    threshold = next(one for one in thresholds if np.abs(pot(one) - truth).sum() <= accuracy)

    def check(*found):
        assert max(np.abs(one - truth).sum() for one in found) <= accuracy

    return race(lambda: _blurred(images, epsilon), lambda: pot(threshold), check)


def _cloud_race(seed, excesses):
    samples = [cloud for k in range(5) for cloud in clouds(500, 5, 5 * seed + k)]
    weights, start = [np.full(500, 1 / 500)] * 10, np.random.default_rng(seed).normal(size=(500, 5))

    def check(*found):
        ours, theirs = np.mean(pairwise_distances(list(found), samples) ** 2, axis=1)
        excesses.append(ours / theirs - 1)

    return race(
        lambda: skot.WassersteinBarycenter().fit(samples).barycenter_.points,
        lambda: ot.lp.free_support_barycenter(samples, weights, start),
        check,
    )


def barycenters(folder):
    """## Barycenters

    The images are the first four of three DOTmark classes (Schrieber, Schuhmacher and Gottschlich), on the
    unit square, not debiased. Both barycenters must be within 1e-6, in L1, of one solved to 1e-11, and POT
    gets the loosest threshold that achieves it. Its `stabThr` is lowered too: the default moves the first
    class's answer by 0.2. For the clouds both sides have their defaults, and POT starts from normal points.
    The volumes are four solids, with default settings, and the memory is that of the whole process.
    """
    excesses = []
    rows = [
        race_row(
            "Four 128 × 128 images, ε = 0.002",
            "`convolutional_barycenter2d`",
            [_image_race(_images(kind)) for kind in (0, 1, 2)],
        ),
        race_row(
            "Ten clouds of 500 points, d = 5",
            "`free_support_barycenter`",
            [_cloud_race(seed, excesses) for seed in SEEDS],
        ),
    ]
    images, pixels = _images(1), _UNIT_SQUARE.cloud.X
    elapsed, sharp = timed(lambda: _blurred(images, 2e-4).ravel())
    gap = np.linalg.norm((sharp - images.mean(axis=0).ravel()) @ pixels)
    facts = [
        ["The clouds' objective, beside POT's", f"{min(excesses):+.2%} to {max(excesses):+.2%}"],
        [
            "Images at ε = 0.0002",
            f"{seconds(elapsed)}; mass {sharp.sum():.6f}; {gap:.0e} from the mean of the means",
        ],
        *(
            [f"64 × 64 × 64, `debias={debias}`", ", ".join(peak_memory(_VOLUMES.format(debias=debias)))]
            for debias in (False, True)
        ),
    ]
    return f"{race_table(rows)}\n\n{table(['Check', 'Result'], facts)}"


def alignment(folder):
    """## Alignment across centres

    Flow cytometry from the HIPC Lyoplate panel, gated at its centres (Finak et al. 2016). A 15-NN classifier
    of cell types is trained on one centre and scored on each other, and the table gives the mean over those
    pairs. Each sample is a group. The aligner is given 2,000 cells of each and no labels; other cells are
    scored. As published, the centres already agree well, but the samples' shares of cell types do not, so
    aligning them does harm. The simulated instruments multiply each centre's channels by gains from 0.7 to
    1.3.
    """
    X, y, samples, centres = cytometry()
    rng, (names, centre_of) = np.random.default_rng(0), np.unique(centres, return_inverse=True)
    gains = rng.uniform(0.7, 1.3, (len(names), X.shape[1]))[centre_of]
    drawn = np.array([rng.permutation(np.flatnonzero(samples == one))[:3000] for one in np.unique(samples)])
    one_patient, lines = drawn[np.char.endswith(np.unique(samples), "1A")], []
    for name, features, cells in [
        ("All 15 samples", X, drawn),
        ("One patient, at five centres", X, one_patient),
        ("The same, with simulated instruments", X * gains, one_patient),
    ]:
        train, test = cells[:, :2000].ravel(), cells[:, 2000:].ravel()
        start = time.perf_counter()
        aligner = skot.BarycenterAligner().fit(features[train], groups=samples[train])
        elapsed = time.perf_counter() - start
        plain = features[train], features[test]
        aligned = [aligner.transform(features[part], groups=samples[part]) for part in (train, test)]
        scores = [
            _across(*rows, y[train], y[test], centres[train], centres[test]) for rows in (plain, aligned)
        ]
        lines.append([name, *(f"{score:.1%}" for score in scores), seconds(elapsed)])
    return table(["Data", "Without", "With `BarycenterAligner`", "Its fit"], lines)


def _across(train, test, y_train, y_test, train_centres, test_centres):
    scores, centres = [], np.unique(train_centres)
    for centre in centres:
        model = KNeighborsClassifier(15).fit(train[train_centres == centre], y_train[train_centres == centre])
        is_right = model.predict(test) == y_test
        scores += [is_right[test_centres == other].mean() for other in centres if other != centre]
    return np.mean(scores)
