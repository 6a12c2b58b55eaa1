import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    # Thousands of live programs would exhaust the process's memory mappings.
    yield
    jax.clear_caches()
