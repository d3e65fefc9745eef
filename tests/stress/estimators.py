"""Hunts for the estimators."""

import numpy as np
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.utils.validation import has_fit_parameter

import skot
from skot.geometry import Grid
from tests.estimators import ESTIMATORS, OVER_COLLECTIONS
from tests.problems import dense
from tests.stress.cases import hunt
from tests.stress.certificates import assert_close, assert_optimal, assert_within, cost_bounds, plan_of, real
from tests.stress.distances import moments, power_bounds
from tests.stress.draws import distances


def precision(*clouds):
    """Return the error in a coordinate that the data's dtype and range allow."""
    points = np.vstack(clouds)
    return 1e-4 * np.ptp(points.astype(float), axis=0).max() + 8 * np.finfo(points.dtype).eps * float(
        np.abs(points).max()
    )


@hunt(30)
def barycentric(case):
    X, Y, a, b = case.samples()
    mapping = skot.BarycentricMapping(case.pick(0, case.between(0.01, 3)))
    case.call(mapping.fit, X, X_target=Y, sample_weight=a, target_weight=b)
    assert_optimal(mapping.transport_, distances(X, Y, "sqeuclidean"), a, b)
    slack = 2 * precision(X, Y) if mapping.reg == 0 else 2 * precision(Y)
    assert_close(a @ case.call(mapping.transform, X), b @ Y, 0, slack)
    if mapping.reg or X.shape[1] == 1:
        new = X[case.rng.integers(len(X), size=9)] + case.scale * case.rng.normal(size=(9, X.shape[1]))
        images = case.call(mapping.transform, new)
        assert np.all((Y.min(axis=0) - slack <= images) & (images <= Y.max(axis=0) + slack))
        if X.shape[1] == 1:
            assert np.diff(images[np.argsort(new[:, 0]), 0]).min() >= -slack


@hunt(5)
def on_the_sphere(case):
    """Targets within a cap have their means within it, wherever it lies."""
    centre = case.pick([0, 0, 1.0], [-1.0, 0, 0], case.rng.normal(size=3))
    centre = centre / np.linalg.norm(centre)
    sides = [centre + 0.1 * case.rng.uniform(-1, 1, (case.size(), 3)) for _ in range(2)]
    X, Y = (np.c_[np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)] for x, y, z in (one.T for one in sides))
    mapping = skot.BarycentricMapping(case.pick(0, 0.1, 1), metric="haversine")
    latitudes, longitudes = case.call(mapping.fit_transform, X, X_target=Y).T
    vectors = np.c_[
        np.cos(latitudes) * np.cos(longitudes), np.cos(latitudes) * np.sin(longitudes), np.sin(latitudes)
    ]
    assert np.min(vectors @ centre) >= np.min(sides[1] @ centre / np.linalg.norm(sides[1], axis=1)) - 1e-9


@hunt(10)
def gaussian_mapping(case):
    """The mean always arrives, and so does the covariance where the source spans the space well."""
    X, Y, a, b = case.samples()
    mapping = skot.GaussianMapping()
    images = case.call(mapping.fit_transform, X, X_target=Y, sample_weight=a, target_weight=b)
    x, moved, y = (
        (one - one[w.argmax()].astype(float)) / case.scale for one, w in ((X, a), (images, a), (Y, b))
    )
    variances = np.linalg.eigvalsh(moments(x, real(a))[1])
    if variances[0] > 1e-4 * max(variances[-1], 1):
        assert_close(real(a) @ images, b @ Y, 0, 100 * precision(Y) + 100 * precision(images))
        slack = (precision(Y) + 1e-12 * np.abs(X).max()) / case.scale
        assert_close(
            moments(moved, real(a))[1], moments(y, real(b))[1], 1e-2, slack * (slack + np.abs(y).max())
        )
    assert np.isfinite(images).all()


@hunt(10)
def balanced_clusters(case):
    (X,) = case.clouds(case.size())
    model = case.call(skot.BalancedKMeans(case.size(min(len(X), 5))).fit, X)
    counts = np.bincount(model.labels_, minlength=model.n_clusters)
    assert np.ptp(counts) <= 1
    C = distances(X, model.cluster_centers_, "sqeuclidean")
    cost = C[np.arange(len(X)), model.labels_].mean()
    assert_within(cost, *cost_bounds(C, np.full(len(X), 1 / len(X)), counts / len(X)))
    assert_close(model.inertia_, len(X) * cost)
    # Rows that could trade places at no cost may be predicted either way.
    predicted = case.call(model.predict, X)
    is_generic = len(np.unique(X[:, 0])) == len(X) and not case.is_single
    assert not is_generic or np.array_equal(predicted, model.labels_)


@hunt(10)
def laguerre(case):
    X, sites, a, capacities = case.samples()
    model = skot.LaguerreAssignment(sites, capacities, reg=case.pick(0, case.between(0.01, 3)))
    case.call(model.fit, X, sample_weight=a)
    assert_optimal(model.transport_, distances(X, sites, "sqeuclidean"), a, capacities)
    masses = a @ case.call(model.predict_proba, X)
    assert np.abs(masses - capacities).max() <= (1e-3 if model.reg else 1.01 * max(a.max(), 0.01))


def collection(case, count):
    """Return histograms or clouds as an estimator takes them, their support, and their points and weights."""
    if case.chance(0.5):
        clouds = case.clouds(*(case.size(6) for _ in range(count)))
        sides = [(points, case.weights(len(points))) for points in clouds]
        return [skot.Measure(*side) for side in sides], None, sides
    support = Grid(case.grid_shape(12), case.scale)
    support = case.pick(support, case.clouds(case.size(8))[0])
    bins = support.cloud.X if isinstance(support, Grid) else support
    rows = np.array([case.weights(len(bins)) for _ in range(count)])
    return rows, support, [(bins, row) for row in rows]


@hunt(8)
def barycenter(case):
    """Free points keep the mean of the means. An exact one on bins costs no more than any sample would."""
    samples, support, sides = collection(case, case.size(4))
    shares, reg = case.weights(len(sides)), case.pick(0, None, case.between(0.03, 1))
    model = case.call(skot.WassersteinBarycenter(support, reg=reg).fit, samples, sample_weight=shares)
    points, weights = model.barycenter_.points, model.barycenter_.weights.astype(float)
    assert weights.min() >= 0
    assert_close(weights.sum(), 1, 1e-5)

    def cost(centre, masses, bound):
        costs = [
            cost_bounds(distances(centre, X, "sqeuclidean"), masses / masses.sum(), a)[bound]
            for X, a in sides
        ]
        return shares @ costs

    clouds = [X for X, _ in sides]
    if support is None:
        assert_close(weights @ points, shares @ [a @ X for X, a in sides], 0, 20 * precision(*clouds))
    elif not model.epsilon_:
        margin = 1e-7 * distances(clouds[0], clouds[0], "sqeuclidean").max()
        assert cost(points, weights, 0) <= min(cost(*side, 1) for side in sides) * (1 + 1e-5) + margin


@hunt(5)
def neighbours(case):
    samples, support, sides = collection(case, 4)
    matrix = case.call(skot.WassersteinDistances(support=support).fit_transform, samples)
    (X, a), (Y, b) = sides[:2]
    assert_within(matrix[0, 1], *power_bounds(distances(X, Y), a, b, 2))
    graph = case.call(skot.WassersteinKNeighborsTransformer(1, support).fit_transform, samples)
    assert_close(
        np.sort(graph.data.reshape(4, 2)),
        np.sort(matrix)[:, :2],
        1e-5,
        1e-6 * np.ptp(np.vstack([X for X, _ in sides]).astype(float), axis=0).max(),
    )


@hunt(4)
def aligner(case):
    X, Y = case.clouds(case.size(least=2), case.size(least=2))
    groups = np.repeat([0, 1], [len(X), len(Y)])
    moved = case.call(skot.BarycenterAligner(reg=0).fit_transform, np.r_[X, Y], groups=groups).astype(float)
    assert_close(moved[: len(X)].mean(axis=0), moved[len(X) :].mean(axis=0), 0, 2 * precision(X, Y))


@hunt(2)
def penalised(case):
    X, Y, a, b = case.samples(12)
    params = case.pick(
        {"class_reg": 1}, {"class_reg": 1, "class_penalty": "group_lasso"}, {"laplacian_reg": 1}
    )
    mapping = skot.BarycentricMapping(case.pick(0.1, 1), **params)
    case.call(mapping.fit, X, np.arange(len(X)) % 2, X_target=Y, sample_weight=a, target_weight=b)
    assert_close(plan_of(mapping.transport_).sum(axis=0), b, 0, 2e-4)
    assert_close(a @ case.call(mapping.transform, X), b @ Y, 0, 4 * precision(X, Y))


# Settings under which a fit on a dozen rows is quick, and has no units.
SMALL = {
    "n_clusters": 2,
    "n_components": 1,
    "n_neighbors": 2,
    "n_latent": 16,
    "cv": 2,
    "regs": (0.1, 1),
    "n_steps": 4,
}


def small(estimator):
    params = {name: value for name, value in SMALL.items() if name in estimator.get_params()}
    if "estimator" in estimator.get_params():
        params["estimator"] = KNeighborsRegressor(1) if is_regressor(estimator) else KNeighborsClassifier(1)
    if isinstance(estimator, skot.KernelSGDTransport):
        params = {"max_iter": 5, "tol": 2}
    if isinstance(estimator, skot.OnlineSinkhorn):
        params = {"max_iter": 5}
    return clone(estimator).set_params(**params)


EQUIVARIANT = [
    skot.BarycentricMapping(),
    skot.BarycentricMapping(1, debias=True),
    skot.BarycentricMapping(0.3, mass=0.8),
    skot.BarycentricMapping(cautious=True),
    skot.GaussianMapping(0.1),
    skot.JointMapping(),
    skot.JointMapping("rbf"),
    skot.OnlineSinkhorn(max_iter=3),
    skot.SlicedMapping(4),
]


@hunt(8)
def mappings_ignore_units_and_slivers(case):
    X, Y, a, b = case.samples(12, 2)
    mapping, unit = case.pick(*EQUIVARIANT), 2.0 ** np.round(np.log2(case.scale))
    found = case.call(clone(mapping).fit_transform, X, X_target=Y, sample_weight=a, target_weight=b)
    x, y = (X / unit).astype(X.dtype), (Y / unit).astype(X.dtype)
    tidy = case.call(
        clone(mapping).fit_transform, x, X_target=y, sample_weight=real(a), target_weight=real(b)
    )
    assert_close(a @ np.abs(found - unit * tidy.astype(float)), 0 * X[0], 0, 100 * precision(X, Y))


@hunt(5)
def embeddings(case):
    """The sliced one is no longer than W2, and the linear one no shorter than the gap between the means."""
    samples, support, sides = collection(case, 3)
    model = case.pick(skot.SlicedWassersteinEmbedding, skot.LinearWassersteinEmbedding)(support=support)
    vectors = case.call(model.fit_transform, samples).astype(float)
    (X, a), (Y, b) = sides[:2]
    found, slack = np.linalg.norm(vectors[0] - vectors[1]), precision(*(points for points, _ in sides))
    if isinstance(model, skot.SlicedWassersteinEmbedding):
        assert found <= power_bounds(distances(X, Y), a, b, 2)[1] + 10 * slack
    else:
        assert found >= np.linalg.norm(a @ X - b @ Y) - 10 * slack


@hunt(12)
def any_estimator(case):
    """Whatever it fits, its output is finite, and a classifier's probabilities sum to 1."""
    estimator = case.pick(*ESTIMATORS)
    model, given = small(estimator), {}
    if estimator in OVER_COLLECTIONS:
        rows, support, _ = collection(case, 5)
        model.set_params(support=support)
    else:
        rows, Y, a, b = case.samples(12, 4)
        given = {"X_target": Y, "target_weight": b, "sample_weight": a}
    y = np.arange(len(rows)) % 2
    given = {name: one for name, one in given.items() if has_fit_parameter(model, name)}
    if isinstance(model, skot.BarycenterAligner):
        assert np.isfinite(case.call(model.fit_transform, rows, groups=y, **given)).all()
        return
    if isinstance(model, skot.HistogramPropagation):
        y = np.array([case.weights(4) for _ in rows])
    case.call(model.fit, rows, y, **given)
    for name in ("transform", "predict", "predict_proba", "score"):
        if hasattr(model, name):
            output = dense(case.call(getattr(model, name), rows, *[y] * (name == "score")))
            assert np.isfinite(output).all(), f"{name} of {type(model).__name__}"
            if name == "predict_proba" and is_classifier(model):
                assert_close(output.sum(axis=1), 1, 1e-5)
