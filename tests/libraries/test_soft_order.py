from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skot import soft_quantile, soft_rank, soft_sort
from tests.libraries import require

VALUES = np.random.default_rng(0).normal(size=(2, 6))
FUNCTIONS = [soft_sort, soft_rank, partial(soft_quantile, q=[0.3, 0.5])]


def differences(function, values, step=1e-5):
    """Return the gradient of the sum of the output's squares."""
    moves = step * np.eye(values.size).reshape(-1, *values.shape)
    high, low = (np.sum(function(values + sign * moves, tol=1e-12) ** 2, axis=(1, 2)) for sign in (1, -1))
    return ((high - low) / (2 * step)).reshape(values.shape)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_library_gets_its_own_arrays_back(library, function):
    assert_allclose(library.back(function(library(VALUES))), function(VALUES))
    assert_allclose(
        library.back(function(library(VALUES, np.float32)), np.float32), function(VALUES), atol=1e-4
    )


@pytest.mark.parametrize("reg", [0, 0.01, 1])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_gradients_match_differences(function, reg, jax):
    torch = require("torch")
    function = partial(function, reg=reg)
    expected = differences(function, VALUES)

    def loss(values):
        return (function(values) ** 2).sum()

    tensor = torch.tensor(VALUES, requires_grad=True)
    loss(tensor).backward()
    by_rows = torch.func.vmap(torch.func.grad(loss))(tensor.detach())
    traced = jax.grad(loss)(VALUES), jax.jit(jax.vmap(jax.grad(loss)))(VALUES)
    for found in (tensor.grad, by_rows, *traced):
        assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_long_rows_have_gradients_too():
    torch = require("torch")
    values, move, weights = np.random.default_rng(0).normal(size=(3, 700))
    tensor = torch.tensor(values, requires_grad=True)
    (soft_rank(tensor) @ torch.tensor(weights)).backward()
    high, low = (soft_rank(values + step * move, tol=1e-11) @ weights for step in (1e-4, -1e-4))
    assert tensor.grad.numpy() @ move == pytest.approx((high - low) / 2e-4, rel=1e-3)


def test_second_derivatives_are_refused(jax):
    torch = require("torch")
    with pytest.raises(ValueError, match="no second derivatives"):
        torch.autograd.functional.hessian(lambda x: soft_rank(x)[0], torch.tensor(VALUES[0]))
    with pytest.raises(ValueError, match="no second derivatives"):
        jax.jacrev(jax.grad(lambda x: soft_rank(x)[0]))(VALUES[0])
