"""Sections on Gromov-Wasserstein matching."""

import warnings
from itertools import combinations, product

import numpy as np
import ot
from scipy.spatial.distance import cdist, squareform
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold, cross_val_score
from sklearn.svm import SVC

import skot
from benchmarks.data import clouds, molecules, scot_structure, snareseq
from benchmarks.processes import peak_memory
from benchmarks.timing import race, race_row, race_table, table
from skot.metrics.pairwise.matrix import pairwise_distances

_LARGE = """
import skot
from benchmarks.data import clouds
assert skot.solve_gromov(*(skot.geometry.PointCloud(X, X) for X in clouds(20_000, 3)), reg=0.05).converged
"""


def foscttm(images, targets):
    """Return the mean fraction of cells that are closer than the true match, over both directions."""
    distances, n = cdist(images, targets), len(images)
    true = distances.diagonal()
    return ((distances < true[:, None]).sum() + (distances < true).sum()) / (2 * n * (n - 1))


def _cell_race(facts):
    atac, rna = snareseq()
    structures = scot_structure(atac), scot_structure(rna)

    def pot():
        with warnings.catch_warnings(action="ignore"):
            return ot.gromov.entropic_gromov_wasserstein(*structures, epsilon=1e-3)

    def error(plan):
        return f"{foscttm(len(rna) * plan @ rna, rna):.4f}"

    def check(ours, theirs):
        first, best = (skot.solve_gromov(*structures, epsilon=1e-3, n_init=n) for n in (1, 8))
        facts.append(["SNARE-seq FOSCTTM (published: 0.1496)", f"{error(ours)}; POT {error(theirs)}"])
        gain = f"{1 - best.value / first.value:.2%}"
        facts.append(["The same with `n_init=8`", f"{error(best.plan())}, at an objective {gain} lower"])

    return race(lambda: skot.solve_gromov(*structures, epsilon=1e-3).plan(), pot, check)


def _cloud_race(seed, costs):
    structures = [cdist(X, X) for X in clouds(1000, 3, seed)]
    return race(
        lambda: skot.solve_gromov(*structures, n_init=1).cost,
        lambda: ot.gromov.gromov_wasserstein2(*structures),
        lambda *found: costs.append(found),
    )


def _graph_race(facts):
    graphs = molecules("mutag")[0]

    def pot(x, y):
        features = cdist(x.features, y.features, "sqeuclidean")
        return ot.gromov.fused_gromov_wasserstein2(features, x.structure, y.structure, x.weights, y.weights)

    def check(ours, theirs):
        ours, theirs = squareform(ours) ** 2, np.array(theirs)
        lower, higher = np.mean(ours < theirs - 1e-9), np.mean(ours > theirs + 1e-9)
        shares = f"lower on {lower:.0%} of pairs, higher on {higher:.0%}"
        facts.append(["MUTAG's mean cost, beside POT's", f"{ours.mean() / theirs.mean() - 1:+.1%}: {shares}"])

    return race(
        lambda: pairwise_distances(graphs, distance="gromov"),
        lambda: [pot(x, y) for x, y in combinations(graphs, 2)],
        check,
    )


def gromov(folder):
    """## Gromov-Wasserstein

    SNARE-seq (Chen, Lake and Zhang 2019) follows the protocol of SCOT (Demetci et al.), and FOSCTTM is the
    mean fraction of cells closer than the true match. The clouds are five problems under the Euclidean
    distance. MUTAG (Debnath et al. 1991) has 188 molecules, with shortest paths, one-hot atoms and
    `alpha=0.5`. Both sides have their defaults otherwise. The real data sets are raced once. Memory is the
    whole process's.
    """
    facts, costs = [], []
    rows = [
        race_row("SNARE-seq, ε = 0.001", "`entropic_gromov_wasserstein`", [_cell_race(facts)]),
        race_row(
            "Clouds, n = 1,000, d = 3, `n_init=1`",
            "`gromov_wasserstein2`",
            [_cloud_race(seed, costs) for seed in range(5)],
        ),
        race_row("All pairs of MUTAG, fused", "`fused_gromov_wasserstein2`", [_graph_race(facts)]),
    ]
    ours, theirs = np.mean(costs, axis=0)
    facts.append(["The clouds' mean cost, beside POT's", f"{ours / theirs - 1:+.1%}"])
    facts.append(["Squared Euclidean clouds, n = 20,000, `reg=0.05`", ", ".join(peak_memory(_LARGE))])
    return f"{race_table(rows)}\n\n{table(['Check', 'Result'], facts)}"


def gromov_accuracy(folder):
    """## Learning with Gromov-Wasserstein

    On SNARE-seq, a three-fold grid search by the label-free `score` chooses among the Euclidean metric and
    SCOT's geodesics with 20, 50 or 110 neighbours, and `reg` of 0.02 or 0.06. The molecules of MUTAG and BZR
    (Sutherland et al. 2003) are classified by an SVM on `exp(-gamma * distance**2)`. Five inner folds choose
    `alpha`, `gamma` and `C`, and the accuracy is the mean and deviation over ten outer ones.
    """
    (atac, rna), regs = snareseq(), [0.02, 0.06]
    hops = {"metric": ["geodesic"], "metric_params": [{"metric": "correlation", "mode": "connectivity"}]}
    grid = [{"reg": regs}, {"reg": regs, "n_neighbors": [20, 50, 110], **hops}]
    default = skot.GromovWassersteinMatching().fit(atac, X_target=rna)
    search = GridSearchCV(
        skot.GromovWassersteinMatching(tol=1e-4), grid, cv=KFold(3, shuffle=True, random_state=0)
    )
    search.fit(atac, X_target=rna)
    chosen = ", ".join(
        f"`{name}={value}`" for name, value in search.best_params_.items() if name != "metric_params"
    )
    rows = [
        ["SNARE-seq FOSCTTM, `GromovWassersteinMatching()`", f"{foscttm(default.transform(atac), rna):.4f}"],
        ["SNARE-seq FOSCTTM, searched", f"{foscttm(search.transform(atac), rna):.4f}, with {chosen}"],
        *([f"{name.upper()} accuracy", _nested_accuracy(*molecules(name))] for name in ("mutag", "bzr")),
    ]
    return table(["Task", "Result"], rows)


def _nested_accuracy(graphs, y):
    costs = [pairwise_distances(graphs, distance="gromov", alpha=alpha) ** 2 for alpha in (0.1, 0.5, 0.9)]
    kernels = [np.exp(-rate * cost / np.median(cost)) for cost in costs for rate in (0.3, 1, 3, 10)]
    candidates = list(product(kernels, [SVC(kernel="precomputed", C=C) for C in (1, 10, 100)]))
    scores = []
    for train, test in StratifiedKFold(10, shuffle=True, random_state=0).split(y, y):
        inner = [cross_val_score(svm, K[np.ix_(train, train)], y[train]).mean() for K, svm in candidates]
        K, svm = candidates[np.argmax(inner)]
        scores.append(svm.fit(K[np.ix_(train, train)], y[train]).score(K[np.ix_(test, train)], y[test]))
    commonest = np.unique(y, return_counts=True)[1].max() / len(y)
    return f"{np.mean(scores):.1%} ± {np.std(scores):.1%}; the commonest class has {commonest:.1%}"
