import pytest

from tests.libraries import LIBRARIES, require


@pytest.fixture
def jax():
    module = require("jax")
    module.config.update("jax_enable_x64", True)
    yield module
    module.config.update("jax_enable_x64", False)


@pytest.fixture(params=LIBRARIES, ids=str)
def library(request):
    if request.param.name == "jax":
        request.getfixturevalue("jax")
    return request.param
