"""Tests of NumPyro models spend most of their time compiling code that runs for milliseconds, so it is not optimised.

That moves results in their last bits, and so moves Markov chains. Tests elsewhere, which hold released numbers and
compare processes bit for bit, get JAX's own settings and none of the code that was compiled here.
"""

from pathlib import Path

import jax
import pytest
from jax._src import compiler

HERE = Path(__file__).parent
#: BART's tests are not among these, since its sampler then runs many times slower.
UNOPTIMISED = HERE / "bayes", HERE / "glm" / "test_glm.py"
USUAL = compiler.get_compile_options


def unoptimised(*arguments, **keywords):
    """JAX's public settings do not reach the fusion emitters, and XLA_FLAGS would hold for the whole process."""
    options = USUAL(*arguments, **keywords)
    options.executable_build_options.debug_options.xla_backend_optimization_level = 0
    options.env_option_overrides = [*options.env_option_overrides, ("xla_cpu_use_fusion_emitters", False)]
    return options


def is_listed(item):
    return any(item.path.is_relative_to(path) for path in UNOPTIMISED)


def pytest_runtest_setup(item):
    # The oldest JAX that is allowed may not know these options.
    if is_listed(item) and jax.__version_info__ >= (0, 10):
        compiler.get_compile_options = unoptimised


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    if is_listed(item) and nextitem is not None and not is_listed(nextitem):
        compiler.get_compile_options = USUAL
        jax.clear_caches()
