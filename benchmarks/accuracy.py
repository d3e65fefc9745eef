"""Adaptation on real data."""

import time
import warnings
from itertools import permutations

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import minmax_scale
from sklearn.svm import SVC
from sklearn.utils.parallel import Parallel, delayed

import skot
from benchmarks.data import cytometry, digits_pair, load, office_caltech
from benchmarks.timing import seconds, table
from skot.estimators.adaptation.adapter import DomainAdapter
from skot.estimators.mappings.barycentric import BarycentricMapping
from skot.estimators.mappings.barycentric_cv import BarycentricMappingCV

_N_OFFICE = 12
_AUTOMATIC = DomainAdapter(BarycentricMappingCV(class_reg="auto"))


def _pairs():
    """Return the 12 Office-Caltech pairs and the 2 of digits, by name."""
    sets = (
        dict(zip("ACDW", office_caltech(), strict=True)),
        dict(zip(["MNIST", "USPS"], digits_pair(), strict=True)),
    )
    return {f"{s}→{t}": (*domains[s], *domains[t]) for domains in sets for s, t in permutations(domains, 2)}


def _means(values):
    return [f"{np.mean(part):.1%}" for part in np.split(np.array(values), [_N_OFFICE])]


def _accuracies(model, X, y, X_target, y_target):
    """Return the accuracy of a predictor; or of 1-NN and of an SVM, inside or behind the model."""
    classifiers = KNeighborsClassifier(1), SVC()
    if isinstance(model, skot.AdaptedClassifier):
        wrapped = (clone(model).set_params(estimator=classifier) for classifier in classifiers)
        return [one.fit(X, y, X_target=X_target).score(X_target, y_target) for one in wrapped]
    if hasattr(model, "predict"):
        return [clone(model).fit(X, y, X_target=X_target).score(X_target, y_target), np.nan]
    moved = X if model is None else clone(model).fit_transform(X, y, X_target=X_target)
    return [classifier.fit(moved, y).score(X_target, y_target) for classifier in classifiers]


def _name(model):
    return "No adaptation" if model is None else f"`{' '.join(repr(model).split())}`"


def adaptation(folder):
    """## Office-Caltech and digits

    A classifier is trained on the whole adapted source and scored on the whole target, for all ordered pairs
    of domains: 1-NN, and after the slash a default `SVC`. Office-Caltech (Saenko et al. 2010; Griffin et al.
    2007; Gong et al. 2012) has SURF counts, divided by their sum and z-scored within each domain. The digits
    are MNIST and USPS (LeCun et al., as paired by Long et al. 2013), with rows of unit length. No fit sees a
    target label, but the defaults and the selection rule were chosen on these data, so they are not held out.
    """
    models = [
        None,
        skot.AdaptedClassifier(),
        DomainAdapter(),
        _AUTOMATIC,
        *(BarycentricMapping(reg) for reg in (0, 0.8)),
        BarycentricMapping(2, class_reg=5),
        BarycentricMapping(1, class_reg=1, class_penalty="group_lasso"),
        skot.GaussianMapping(),
        skot.SlicedMapping(),
        skot.JointMapping(),
        skot.TransportLabelPropagation(),
        skot.JDOTClassifier(),
    ]
    pairs = _pairs()
    found = np.reshape(
        Parallel(-1)(delayed(_accuracies)(model, *pair) for model in models for pair in pairs.values()),
        (len(models), -1, 2),
    )
    means = [
        [
            _name(model),
            *(" / ".join(cell).removesuffix(" / nan%") for cell in zip(*map(_means, scores.T), strict=True)),
        ]
        for model, scores in zip(models, found, strict=True)
    ]
    return table(["Method", "Office-Caltech", "Digits"], means)


_GRIDS = {
    "No adaptation": (26.97, [None]),
    "Exact": (34.44, [BarycentricMapping(0)]),
    "Entropic": (39.84, [BarycentricMapping(reg) for reg in (0.1, 0.3, 1, 2, 4)]),
    "Laplacian": (
        40.64,
        [BarycentricMapping(reg, laplacian_reg=weight) for reg in (0, 1) for weight in (1, 10)],
    ),
    "Lp-L1": (
        44.19,
        [BarycentricMapping(reg, class_reg=k * reg) for reg in (0.3, 1, 2, 4) for k in (1.5, 3)],
    ),
    "Group lasso": (
        45.67,
        [
            BarycentricMapping(reg, class_reg=k, class_penalty="group_lasso")
            for reg in (0.3, 1, 2)
            for k in (1, 10)
        ],
    ),
    '**`class_reg="auto"`, with no target labels**': (None, [_AUTOMATIC]),
}


def _nearest_accuracy(model, X, y, X_target, y_target):
    moved = X if model is None else clone(model).fit_transform(X, y, X_target=X_target)
    return KNeighborsClassifier(1).fit(moved, y).score(X_target, y_target)


def _draw(seed, X, y, X_target, y_target):
    rng, count = np.random.default_rng(seed), 8 if len(X) < 200 else 20
    kept = np.concatenate([rng.permutation(np.flatnonzero(y == label))[:count] for label in np.unique(y)])
    tuning, test = (
        (X[kept], y[kept], X_target[half], y_target[half])
        for half in np.array_split(rng.permutation(len(y_target)), 2)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        best = [
            max(grid, key=lambda model: _nearest_accuracy(model, *tuning)) if len(grid) > 1 else grid[0]
            for _, grid in _GRIDS.values()
        ]
    return [_nearest_accuracy(model, *test) for model in best]


def published_protocol(folder):
    """## Office-Caltech under the published protocol

    As in Courty, Flamary, Tuia and Rakotomamonjy (2017, Table 3): 20 source rows a class, or 8 for dslr; the
    target is halved; parameters are chosen with the labels of one half, and 1-NN is scored after adapting to
    the other. Means of 10 draws and 12 pairs. The published figures are the means of the paper's 12 rows.
    """
    pairs = list(_pairs().values())[:_N_OFFICE]
    found = np.mean(Parallel(-1)(delayed(_draw)(seed, *pair) for pair in pairs for seed in range(10)), axis=0)
    rows = [
        [name, f"{score:.2%}", f"{published}%" if published else ""]
        for (name, (published, _)), score in zip(_GRIDS.items(), found, strict=True)
    ]
    return table(["Method", "skot", "Published"], rows)


def label_shift(folder):
    """## Class proportions

    `LabelShiftClassifier()` from the sample Stanford1A to the 14 others of the HIPC panel (gated at its
    centres; Finak et al. 2016), each clipped at 0 and scaled to [0, 1]. The error is the mean absolute
    error of the ten proportions. The reference estimates are those of Freulon, Bigot and Hejblum (CytOpT).
    The default `reg` was chosen on these data. The time includes training the classifier.
    """
    X, y, samples, _ = cytometry()
    source, *targets = [
        (minmax_scale(np.maximum(X[samples == name], 0)), y[samples == name])
        for name in dict.fromkeys(samples)
    ]
    truth, estimates, times = (
        [np.bincount(labels, minlength=10) / len(labels) for _, labels in targets],
        [],
        [],
    )
    for rows, _ in targets:
        start = time.perf_counter()
        model = skot.LabelShiftClassifier().fit(*source, X_target=rows)
        times.append(time.perf_counter() - start)
        estimates.append(model.target_proportions_)
    found = {
        "The source's own": model.source_proportions_,
        "CytOpT": load("hipc_flow")["ref_cytopt_proportions"][1:],
        f"skot, in {seconds(np.median(times))} a sample": estimates,
    }
    return table(
        ["Proportions", "Error"],
        [[name, f"{np.abs(np.subtract(shares, truth)).mean():.4f}"] for name, shares in found.items()],
    )
