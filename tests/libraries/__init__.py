"""The array libraries under test. With SKOT_ALL_BACKENDS set, a missing one is a failure, not a skip."""

import importlib
import os
from dataclasses import dataclass

import numpy as np
import pytest

from skot._arrays import to_host


def require(module):
    return (
        importlib.import_module(module) if "SKOT_ALL_BACKENDS" in os.environ else pytest.importorskip(module)
    )


@dataclass(frozen=True)
class Library:
    name: str
    backend: str

    def __call__(self, values, dtype=np.float64):
        values = np.array(values, dtype)
        if self.name == "numpy":
            return values
        if self.name == "strict":
            xp = require("array_api_strict")
            return xp.asarray(values, device=xp.Device("device1"))
        return (
            require("torch").from_numpy(values)
            if self.name == "torch"
            else require("jax.numpy").asarray(values)
        )

    def back(self, found, dtype=np.float64):
        """Check that an array is of this library's type, dtype and device, and return it as NumPy's."""
        like = self([0], dtype)
        if self.name != "numpy":
            assert type(found) is type(like)
            assert (found.dtype, found.device) == (like.dtype, like.device)
        return to_host(found)

    def __str__(self):
        return f"{self.name}-{self.backend}"


LIBRARIES = [
    Library("numpy", "numba"),
    Library("numpy", "numpy"),
    Library("strict", "auto"),
    Library("torch", "auto"),
    Library("torch", "torch"),
    Library("jax", "auto"),
    Library("jax", "jax"),
]
