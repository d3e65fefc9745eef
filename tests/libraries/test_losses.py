"""Losses on batches. Values are held to those of single NumPy pairs, and gradients to their differences."""

import os
import runpy
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from threadpoolctl import threadpool_limits

from skot import metrics, solve
from skot.geometry import PointCloud
from tests.libraries import require
from tests.libraries.test_gradients import assert_slopes

RNG = np.random.default_rng(0)
BATCH = {
    "X": RNG.normal(size=(3, 7, 3)),
    "Y": 1 + RNG.normal(size=(3, 6, 3)),
    "a": 2 * RNG.dirichlet(np.full(7, 3), 3),
    "b": RNG.dirichlet(np.full(6, 3), 3),
}
X, Y, A, B = BATCH.values()
SCALES = np.array([1.0, -2.0, 3.0])
sinkhorn = partial(metrics.sinkhorn_divergence, tol=1e-11)
DEFAULTS = {
    "sinkhorn": metrics.sinkhorn_divergence,
    "wasserstein": metrics.wasserstein_distance,
    "sliced": metrics.sliced_wasserstein_distance,
    "gaussian": metrics.gaussian_distance,
    "energy": metrics.energy_distance,
    "mmd": metrics.maximum_mean_discrepancy,
}
LOSSES = DEFAULTS | {
    "sinkhorn": sinkhorn,
    "sinkhorn, sharp": partial(sinkhorn, epsilon=0.02),
    "sinkhorn, exact": partial(sinkhorn, reg=0),
    **{f"sinkhorn, {name}": partial(sinkhorn, metric=name) for name in ("euclidean", "cityblock", "cosine")},
    "wasserstein, p=1": partial(metrics.wasserstein_distance, p=1),
    "wasserstein, p=3": partial(metrics.wasserstein_distance, p=3),
    **{f"sliced, p={p}": partial(metrics.sliced_wasserstein_distance, p=p) for p in (1, 3, np.inf)},
    "energy, unbiased": partial(metrics.energy_distance, squared=True, unbiased=True),
    "energy, cosine": partial(metrics.energy_distance, metric="cosine"),
    "mmd, laplacian": partial(metrics.maximum_mean_discrepancy, metric="cityblock", gamma=0.3, squared=True),
}
every_loss = pytest.mark.parametrize("name", LOSSES)
every_default = pytest.mark.parametrize("name", DEFAULTS)


def on(backend, name):
    return LOSSES[name] if name.startswith("wasserstein") else partial(LOSSES[name], backend=backend)


def one_by_one(loss, **batch):
    return np.array(
        [loss(**dict(zip(batch, pair, strict=True))) for pair in zip(*batch.values(), strict=True)]
    )


def backward(loss, batch, dtype=np.float64):
    torch = require("torch")
    tensors = {key: torch.tensor(value.astype(dtype), requires_grad=True) for key, value in batch.items()}
    values = loss(**tensors)
    (values * torch.tensor(SCALES[: len(values)])).sum().backward()
    return values.detach().numpy(), {key: tensor.grad.numpy() for key, tensor in tensors.items()}


@every_loss
def test_a_batch_gives_the_values_of_its_pairs(name, library):
    if library.backend == "jax" and name not in DEFAULTS:
        pytest.skip("JAX compiles each operation.")
    found = on(library.backend, name)(*map(library, BATCH.values()))
    assert_allclose(library.back(found), one_by_one(LOSSES[name], **BATCH), rtol=1e-7)


@every_loss
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_gradients(name, backend):
    gradients = backward(on(backend, name), BATCH)[1]
    assert_slopes(lambda **moved: SCALES @ one_by_one(LOSSES[name], **moved), BATCH, gradients)


@every_default
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_weights_of_zero_pad_a_short_sample(name, backend):
    padded = {"X": np.pad(X, ((0, 0), (2, 0), (0, 0)), constant_values=50), "Y": Y}
    weights = np.pad(A, ((0, 0), (2, 0)))
    values, slopes = backward(partial(on(backend, name), a=weights), padded)
    expected, own = backward(partial(LOSSES[name], a=A), {"X": X, "Y": Y})
    assert_allclose(values, expected, rtol=1e-7)
    assert_allclose(slopes["X"], np.pad(own["X"], ((0, 0), (2, 0), (0, 0))), atol=1e-7)


@pytest.mark.parametrize("name", ["sinkhorn, sharp", "wasserstein", "sliced", "gaussian", "energy"])
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_weight_of_zero_has_the_slope_of_gaining_some(name, backend):
    first = np.eye(1, 7)
    batch = BATCH | {"a": A * (1 - first)}
    values, slopes = backward(on(backend, name), batch)
    ahead = one_by_one(LOSSES[name], **batch | {"a": batch["a"] + 1e-7 * first})
    if name != "sinkhorn, sharp":  # Its entropy bends at far smaller weights.
        assert_allclose(slopes["a"][:, 0], SCALES * (ahead - values) / 1e-7, rtol=1e-3)
    assert_allclose(slopes["a"], backward(LOSSES[name], batch)[1]["a"], atol=1e-6)


@every_default
def test_a_lone_sample_is_shared_by_the_batch(name):
    shared = {"X": X, "Y": Y[0], "b": B[0]}
    values, gradients = backward(LOSSES[name], shared)
    assert_allclose(values, [LOSSES[name](x, Y[0], None, B[0]) for x in X], rtol=1e-7)
    assert_slopes(lambda **moved: SCALES @ LOSSES[name](**moved), shared, gradients)


@pytest.mark.parametrize("name", ["sinkhorn", "wasserstein", "energy", "sliced"])
def test_pairs_too_large_for_the_loops(name):
    x, y = np.random.default_rng(1).normal(size=(2, 1, 700, 2))
    gradients = backward(LOSSES[name], {"X": x, "Y": y})[1]
    assert_slopes(lambda X, Y: LOSSES[name](X[0], Y[0]), {"X": x, "Y": y}, gradients)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_outliers_leave_the_unit_of_reg_alone(backend):
    if backend == "torch":
        require("torch")
    x, y = np.random.default_rng(1).normal(size=(2, 2, 40, 2))
    x[1, 0] = 1e4
    assert_allclose(
        sinkhorn(x, y, backend=backend, tol=1e-7), one_by_one(partial(sinkhorn, tol=1e-7), X=x, Y=y)
    )


def test_a_batch_beyond_the_memory_budget():
    with config_context(working_memory=0.005):
        assert_allclose(sinkhorn(X, Y, backend="numpy"), one_by_one(sinkhorn, X=X, Y=Y))


@every_default
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"X": np.where(np.arange(3)[:, None, None] == 1, np.nan, X)},
            "In pair 1 of the batch: X contains NaN",
        ),
        ({"b": B * [[1], [1], [0]]}, "In pair 2 of the batch: b has no mass"),
        ({"a": -A}, "negative weight"),
        ({"Y": Y[:2]}, "batches the same length"),
        ({"Y": Y[:, :, :2]}, "same columns"),
        ({"a": A.T}, r"expected shape \(3, 7\) or \(7,\)"),
        ({"X": X[None], "a": None}, "3-D batch"),
        ({"X": [X[0], X[1, 1:], X[2]]}, "pad the short ones"),
        ({"X": X[:, :0]}, "is empty"),
    ],
)
def test_bad_batches(name, changes, message):
    with pytest.raises(ValueError, match=message):
        DEFAULTS[name](**BATCH | changes)


def test_a_missing_gradient_is_an_error_only_when_used():
    x = require("torch").tensor(X, requires_grad=True)
    for loss in (metrics.sinkhorn_divergence, metrics.wasserstein_distance, metrics.energy_distance):
        values = loss(x, Y, metric="chebyshev")
        assert_allclose(values.detach(), one_by_one(partial(loss, metric="chebyshev"), X=X, Y=Y), rtol=1e-6)
        with pytest.raises(ValueError, match="sqeuclidean, euclidean, cityblock or cosine"):
            values.sum().backward()


def test_one_pair_without_a_gradient_keeps_its_float():
    tensor = require("torch").tensor
    assert type(metrics.energy_distance(tensor(X[0]), tensor(Y[0]))) is float
    x = tensor(X[0], requires_grad=True)
    assert metrics.energy_distance(x, tensor(Y[0])).requires_grad
    with require("torch").no_grad():
        assert type(metrics.energy_distance(x, tensor(Y[0]))) is float


@every_default
def test_forward_mode_and_torch_func(name):
    torch = require("torch")
    loss, x, y = LOSSES[name], torch.tensor(X), torch.tensor(Y)
    values, slopes = backward(loss, {"X": X, "Y": Y})
    gradient = slopes["X"] / SCALES[:, None, None]
    tangent = torch.tensor(RNG.normal(size=X.shape))
    along = np.sum(gradient * tangent.numpy(), axis=(1, 2))
    forward_ad, func = torch.autograd.forward_ad, torch.func
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning), forward_ad.dual_level():
        assert_allclose(forward_ad.unpack_dual(loss(forward_ad.make_dual(x, tangent), y)).tangent, along)
    assert_allclose(func.jvp(lambda x: loss(x, y), (x,), (tangent,))[1], along)
    assert_allclose(func.vmap(loss)(x, y), values)
    assert_allclose(func.vmap(func.grad(loss))(x, y), gradient)
    assert_allclose(func.grad(lambda x: func.vmap(loss)(x, y).sum())(x), gradient)
    for jacobian in (func.jacrev, func.jacfwd):
        assert_allclose(jacobian(loss)(x[0], y[0]), gradient[0])
        for outer in (func.jacrev, func.jacfwd):
            with pytest.raises(ValueError, match="no second derivatives"):
                outer(jacobian(loss))(x[0], y[0])


@every_default
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_one_graph_under_torch_compile(name):
    torch = require("torch")
    torch.compiler.reset()
    loss = DEFAULTS[name]
    compiled = torch.compile(lambda X, Y, a, b: loss(X * 1, Y, a, b), backend="aot_eager", fullgraph=True)
    for batch in (BATCH, {key: value[:2, :5] for key, value in BATCH.items()}):
        (values, slopes), (expected, own) = backward(compiled, batch), backward(loss, batch)
        assert_allclose(values, expected)
        for key in batch:
            assert_allclose(slopes[key], own[key])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_operator_keeps_pytorchs_rules():
    torch = require("torch")
    from skot.metrics.distances.losses import torch_operator  # noqa: F401

    x, y = torch.tensor(X, requires_grad=True), torch.tensor(Y)
    settings = "sinkhorn", "auto", "sqeuclidean", "reg,tol", list(torch.tensor([0.1, 1e-5]))
    torch.library.opcheck(
        torch.ops.skot.loss.default, (x, y, None, None, [True, False, False, False], *settings)
    )
    # What no operator can take runs outside the graph.
    compiled = torch.compile(lambda x: metrics.sinkhorn_divergence(x, Y), backend="aot_eager")
    assert_allclose(compiled(x.detach()), metrics.sinkhorn_divergence(X, Y))


@every_default
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_half_precision_and_autocast(name, backend):
    torch = require("torch")
    loss = partial(DEFAULTS[name], **({} if name == "wasserstein" else {"backend": backend}))
    x, y = (torch.tensor(200 * points, dtype=torch.float16) for points in (X, Y))
    with torch.autocast("cpu", torch.bfloat16):
        values = loss(x.requires_grad_(), y)
    values.sum().backward()
    assert values.dtype == torch.float32
    assert_allclose(
        values.detach(), DEFAULTS[name](x.detach().double().numpy(), y.double().numpy()), rtol=1e-4
    )
    assert x.grad.isfinite().all()
    assert x.grad.any()


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_an_overflow_is_not_silent(backend):
    torch = require("torch")
    x, y = (torch.tensor(1e25 * points, dtype=torch.float32) for points in (X, Y))
    with pytest.warns(UserWarning, match="The loss overflows"):
        metrics.sinkhorn_divergence(x, y, backend=backend)


@every_default
def test_batches_under_jax(name, jax):
    loss, x = LOSSES[name], jax.numpy.asarray(X)
    values, slopes = backward(loss, {"X": X, "Y": Y})
    gradient = jax.grad(lambda x: SCALES @ loss(x, Y))
    for function in (gradient, jax.jit(gradient)):
        assert_allclose(function(x), slopes["X"], atol=1e-9)
    assert_allclose(jax.vmap(loss)(x, jax.numpy.asarray(Y)), values)
    assert_allclose(SCALES @ jax.jvp(lambda x: loss(x, Y), (x,), (x,))[1], np.sum(slopes["X"] * X))


SHARDED = """
import jax, numpy as np, skot
X, Y = np.random.default_rng(0).normal(size=(2, 8, 3)).astype(np.float32)
mesh = jax.sharding.Mesh(jax.devices(), "rows")
rows = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
x, y = jax.device_put(X, rows), jax.device_put(Y, rows)
solved = lambda x, y: skot.solve(skot.geometry.PointCloud(x, y), reg=0.1).value
for loss in (skot.metrics.sinkhorn_divergence, skot.metrics.sliced_wasserstein_distance, solved):
    np.testing.assert_allclose(loss(x, y), loss(X, Y), rtol=1e-5)
    np.testing.assert_allclose(jax.grad(loss)(x, y), jax.grad(loss)(jax.numpy.asarray(X), Y), atol=1e-6)
"""


def test_jax_arrays_split_over_two_devices():
    require("jax")
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", SHARDED], env=environment, check=True)


def test_training_along_fixed_directions_warns_and_along_new_ones_works():
    torch = require("torch")
    y, start = torch.tensor(np.random.default_rng(0).normal(size=(2, 64, 64)))

    def train(seeds):
        x = (3 * start).requires_grad_()
        optimiser = torch.optim.Adam([x], lr=0.05)
        for seed in seeds:
            optimiser.zero_grad()
            metrics.sliced_wasserstein_distance(x, y, random_state=seed).backward()
            optimiser.step()
        return x.std().item()

    with pytest.warns(UserWarning, match="along the same 50 directions"):
        train([0] * 100)
    assert train(range(500)) == pytest.approx(1, abs=0.1)


def test_the_example_trains_its_generator(tmp_path, monkeypatch):
    require("torch")
    monkeypatch.chdir(tmp_path)
    with threadpool_limits(1):  # PyTorch's threads spin while other tests have the cores.
        results = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "generator.py"))
    drawn, data = results["draw"](2000).detach(), results["data"]
    assert metrics.energy_distance(drawn, data, squared=True).max() < 0.01


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_loss_takes_a_new_epsilon_and_new_directions():
    torch = require("torch")
    torch.compiler.reset()
    compile_whole = partial(torch.compile, backend="aot_eager", fullgraph=True)
    x, y = torch.tensor(X, requires_grad=True), torch.tensor(Y)
    annealed = compile_whole(lambda x, epsilon: metrics.sinkhorn_divergence(x, y, epsilon=epsilon))
    for epsilon in np.geomspace(2, 0.1, 12).tolist():
        assert_allclose(annealed(x, epsilon).detach(), metrics.sinkhorn_divergence(X, Y, epsilon=epsilon))
    sliced = partial(metrics.sliced_wasserstein_distance, random_state=None)
    assert compile_whole(lambda x: sliced(x, y) - sliced(x, y))(x).all()


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:The .grad attribute", "ignore:Dynamo")
@pytest.mark.parametrize("cost", [lambda x, y: x @ y.T, PointCloud], ids=["matrix", "cloud"])
def test_a_solve_inside_torch_compile(cost):
    torch = require("torch")
    torch.compiler.reset()

    def loss(X, Y):
        return solve(cost(X[0], Y[0]), reg=0.1).value[None]

    (value, slopes), (expected, own) = (
        backward(one, {"X": X, "Y": Y}) for one in (torch.compile(loss, backend="eager"), loss)
    )
    assert_allclose(value, expected)
    assert_allclose(slopes["X"], own["X"])


@every_default
@pytest.mark.parametrize("width", [3, 100])
def test_close_clouds_in_float32_on_a_device(name, width):
    x, noise = np.random.default_rng(0).normal(size=(2, 2, 7, width)).astype(np.float32)
    batch = {"X": x, "Y": x + 1e-3 * noise}
    loss = partial(DEFAULTS[name], **({} if name == "wasserstein" else {"backend": "torch"}))
    (values, slopes), (expected, own) = backward(loss, batch, np.float32), backward(DEFAULTS[name], batch)
    assert_allclose(values, expected, rtol=1e-2)
    assert np.linalg.norm(slopes["X"] - own["X"]) < 1e-2 * np.linalg.norm(own["X"])


@pytest.mark.parametrize("name", ["wasserstein", "sliced", "gaussian", "energy"])
def test_equal_clouds_stay_at_rest(name):
    values, slopes = backward(DEFAULTS[name], {"X": X, "Y": X})
    assert not values.any()
    assert_allclose(slopes["X"], 0, atol=1e-12)


def test_light_points_count_in_a_float32_sliced_loss():
    jax = require("jax")
    x = np.linspace(0, 1, 1_200_000, dtype=np.float32)
    assert jax.jit(metrics.sliced_wasserstein_distance)(x, x + 1) == pytest.approx(1, rel=1e-3)


@every_default
def test_a_constant_loss_inside_jit(name, jax):
    x, y = jax.numpy.asarray(X[0]), jax.numpy.asarray(Y[0])
    assert jax.jit(lambda z: z * DEFAULTS[name](x, y))(2.0) == pytest.approx(2 * DEFAULTS[name](X[0], Y[0]))


def test_a_gradient_beyond_half_precision_is_not_silent():
    torch = require("torch")
    x = torch.tensor([[[4e4]]], dtype=torch.float16, requires_grad=True)
    with pytest.warns(UserWarning, match="gradient overflows float16"):
        metrics.sinkhorn_divergence(x, 0 * x.detach())
