"""Gradients against central differences along random directions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import skot
from skot import metrics, solve
from skot._arrays import namespace
from skot.geometry import Grid, PointCloud
from tests.libraries import require
from tests.problems import dense, squared

RNG = np.random.default_rng(0)
POINTS = {"X": RNG.normal(size=(7, 3)), "Y": 1 + RNG.normal(size=(6, 3))}
MASSES = {"a": 2 * RNG.dirichlet(np.full(7, 3)), "b": 2 * RNG.dirichlet(np.full(6, 3))}
INPUTS = POINTS | MASSES
FINE = {"tol": 1e-12}


def assert_slopes(function, inputs, gradients, keep_totals=False):
    rng = np.random.default_rng(1)
    for name, gradient in gradients.items():
        direction = rng.normal(size=inputs[name].shape)
        direction -= keep_totals * (name in MASSES) * direction.mean()
        ahead, behind = (
            function(**inputs | {name: inputs[name] + step * direction}) for step in (1e-6, -1e-6)
        )
        assert np.sum(dense(gradient) * direction) == pytest.approx(
            (ahead - behind) / 2e-6, rel=1e-4, abs=1e-5
        ), name


PROBLEMS = [
    {},
    {"epsilon": 0.5},
    {"reg": 0.2},
    {"reg": 0.2, "tau": 3},
    {"tau": 3},
    {"epsilon": 1, "tau": (np.inf, 2)},
    {"mass": 0.6},
    {"reg": 0.2, "mass": 0.6},
]


@pytest.mark.parametrize("params", PROBLEMS, ids=str)
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine", None])
def test_explicit_gradients(params, metric):
    inputs = (POINTS if metric else {"cost": squared(*POINTS.values())}) | MASSES
    is_balanced = not {"tau", "mass"} & set(params)
    inputs["b"] = inputs["b"] * (1 if is_balanced else 1.2)

    def solved(a, b, cost=None, **points):
        return solve(PointCloud(**points, metric=metric) if metric else cost, a, b, **params, **FINE)

    for of in ("value", "cost")[: 1 + is_balanced]:
        gradients = {name: solved(**inputs).gradient(name, of=of) for name in inputs}
        assert_slopes(lambda of=of, **moved: getattr(solved(**moved), of), inputs, gradients, is_balanced)


def test_a_point_without_mass_has_the_slope_of_gaining_some():
    a, b = np.array([0.0, 0.4, 0.6, 0.2]), np.full(4, 0.25)
    found, ahead = (solve(Grid(4), a + [step, 0, 0, 0], b, reg=0.3, tau=2, **FINE) for step in (0, 1e-7))  # noqa: RUF005
    assert found.gradient("a")[0] == pytest.approx((ahead.value - found.value) / 1e-7, rel=1e-4)


def test_gradients_that_do_not_exist():
    with pytest.raises(ValueError, match="need a PointCloud"):
        solve([[1]]).gradient("X")
    with pytest.raises(ValueError, match="only value"):
        solve([[1]], reg=1, tau=1).gradient("a", of="cost")


FUNCTIONS = {
    "value": lambda X, Y, a, b: solve(PointCloud(X, Y), a, b, reg=0.2, tau=4, **FINE).value,
    "cost": lambda X, Y, a, b: solve(PointCloud(X, Y), a / a.sum(), b / b.sum(), reg=0.2, **FINE).cost,
    "matrix": lambda X, Y, a, b: solve(X @ Y.T, a / a.sum(), b / b.sum()).cost,
    "sinkhorn": lambda **given: metrics.sinkhorn_divergence(**given, **FINE),
    "sinkhorn, euclidean": lambda **given: metrics.sinkhorn_divergence(**given, metric="euclidean", **FINE),
    "wasserstein": metrics.wasserstein_distance,
    "wasserstein, p=1": lambda **given: metrics.wasserstein_distance(**given, p=1, metric="cityblock"),
    "sliced": metrics.sliced_wasserstein_distance,
    "gaussian": metrics.gaussian_distance,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_backward(name):
    torch = require("torch")
    tensors = {key: torch.tensor(value, requires_grad=True) for key, value in INPUTS.items()}
    (3 * FUNCTIONS[name](**tensors)).backward()
    assert_slopes(FUNCTIONS[name], INPUTS, {key: tensor.grad.numpy() / 3 for key, tensor in tensors.items()})


@pytest.mark.parametrize("name", FUNCTIONS)
def test_jax_grad(name, jax):
    gradient = jax.grad(lambda given: 3 * FUNCTIONS[name](**given))
    for function in [gradient] + [jax.jit(gradient)] * (
        name in ("sinkhorn", "wasserstein", "sliced", "gaussian")
    ):
        found = function({key: jax.numpy.asarray(value) for key, value in INPUTS.items()})
        assert_slopes(FUNCTIONS[name], INPUTS, {key: np.asarray(value) / 3 for key, value in found.items()})


@pytest.mark.parametrize("backend", ["auto", "torch", "jax"])
def test_float32_points_on_a_line_against_fixed_ones(backend):
    torch, jax = require("torch"), require("jax")
    x, y = POINTS["X"][:, 0].astype(np.float32), POINTS["Y"][:, 0]
    tensor = torch.tensor(x, requires_grad=True)
    metrics.sinkhorn_divergence(tensor, y, backend=backend).backward()
    assert tensor.grad.dtype == torch.float32
    assert_allclose(
        jax.grad(lambda x: metrics.sinkhorn_divergence(x, y, backend=backend))(jax.numpy.asarray(x)),
        tensor.grad,
        atol=1e-5,
    )
    assert tensor.grad.sum().item() == pytest.approx(2 * (x.mean() - y.mean()), rel=1e-4)


def test_the_graph_holds_no_iteration():
    X = require("torch").tensor(POINTS["X"], requires_grad=True)
    node = solve(PointCloud(X, POINTS["Y"]), reg=1e-3, backend="torch").value.grad_fn
    (guard,) = [parent for parent, _ in node.next_functions if parent]
    assert [parent.variable is X for parent, _ in guard.next_functions if parent] == [True]


def test_jax_is_never_given_a_false_zero(jax):
    with pytest.raises(ValueError, match="cannot take a JAX tracer"):
        jax.grad(lambda X: metrics.hausdorff_distance(X, POINTS["Y"]))(POINTS["X"])


def circle(params, Z):
    xp = namespace(Z)
    return params[:2] + params[2] * xp.concat([xp.cos(2 * np.pi * Z), xp.sin(2 * np.pi * Z)], axis=1)


@pytest.mark.parametrize("backend", ["auto", "torch", "jax"])
def test_a_users_generator(backend):
    if backend != "auto":
        require(backend)
    X = circle(np.array([3, -1, 2]), np.linspace(0, 1, 12, endpoint=False)[:, None])
    model = skot.MinimumKantorovichEstimator(
        circle, init=[0, 0, 1], latent="uniform", latent_dim=1, n_latent=64, reg=0.5, backend=backend
    )
    assert_allclose(model.fit(X).params_, [3, -1, 2], atol=0.02)


@pytest.mark.parametrize("name", ["wasserstein", "sinkhorn"])
def test_a_step_in_place_leaves_the_gradient_of_the_forward_pass(name):
    torch = require("torch")
    tensors = {key: torch.tensor(value, requires_grad=True) for key, value in INPUTS.items()}
    value = FUNCTIONS[name](**tensors)
    with torch.no_grad():
        for tensor in tensors.values():
            tensor[0] *= 3
    value.backward()
    assert_slopes(FUNCTIONS[name], INPUTS, {key: tensor.grad.numpy() for key, tensor in tensors.items()})


@pytest.mark.parametrize("name", ["sinkhorn", "gaussian"])
def test_second_derivatives_are_refused(name, jax):
    torch = require("torch")

    def loss(X):
        return FUNCTIONS[name](X=X, Y=POINTS["Y"])

    X = torch.tensor(POINTS["X"], requires_grad=True)
    with pytest.raises(ValueError, match="no second derivatives"):
        torch.autograd.grad(loss(X), X, create_graph=True)
    with pytest.raises(ValueError, match="no second derivatives"):
        jax.grad(lambda X: (jax.grad(loss)(X) ** 2).sum())(POINTS["X"])


@pytest.mark.parametrize("name", ["sliced", "gaussian"])
def test_bad_input_under_jit_is_never_a_small_loss(name, jax):
    loss = jax.jit(lambda X, a: FUNCTIONS[name](X, POINTS["Y"], a))
    assert np.isnan(loss(np.where(np.eye(7, 3), np.nan, POINTS["X"]), MASSES["a"]))
    assert np.isnan(loss(POINTS["X"], MASSES["a"] - 0.2))
    with pytest.raises(ValueError, match="1-D or 2-D"):
        loss(POINTS["X"][:, :, None, None], MASSES["a"])


def test_a_gaussian_fit_at_a_zero_weight_in_half_precision():
    torch = require("torch")
    x, y, a = (
        [0, 1, 10],
        skot.Measure([0, 4]),
        torch.tensor([0.5, 0.5, 0], dtype=torch.float16, requires_grad=True),
    )
    metrics.gaussian_distance(x, y, a).backward()
    here, ahead = (metrics.gaussian_distance(x, y, [0.5, 0.5, step]) for step in (0, 1e-9))
    assert a.grad[2].item() == pytest.approx((ahead - here) / 1e-9, rel=1e-2)


def test_a_gradient_is_never_dropped_in_silence():
    X = require("torch").tensor(POINTS["X"], requires_grad=True)
    assert solve(PointCloud(X, POINTS["Y"]).T, epsilon=X.detach().std()).value.requires_grad
    for call in (
        skot.Measure,
        lambda X: metrics.hausdorff_distance(X, POINTS["Y"]),
        lambda X: skot.solve_batch(X, None, None),
        lambda X: skot.solve_gromov(X @ X.T, np.eye(2)),
    ):
        with pytest.warns(UserWarning, match="No gradient flows"):
            call(X)
