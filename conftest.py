"""What the tests share with the docstrings' examples."""

import jax
import pytest


@pytest.fixture
def default_precision():
    """JAX as users find it. Code under test may turn float64 on, as they would."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture(autouse=True)
def _docstrings_in_default_precision(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("default_precision")
