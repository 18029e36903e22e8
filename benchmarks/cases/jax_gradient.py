"""The gradient of a JAX model's window through Forerun, beside the bare ``jax.grad`` of the same window."""

import os
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from harness import Row, best_times

import forerun
from forerun.models.frameworks.model import FrameworkModel

OCEAN = Path(__file__).parents[2] / "examples/ocean/ocean.py"
STEPS = 40
OBSERVED_EVERY = 10


def lorenz96(size: int) -> FrameworkModel:
    """Return Lorenz's ring, by the classical Runge–Kutta step."""
    import jax.numpy as jnp

    def slope(x):
        return (jnp.roll(x, -1, -1) - jnp.roll(x, 2, -1)) * jnp.roll(x, 1, -1) - x + 8

    def step(x):
        a = slope(x)
        b = slope(x + 0.005 * a)
        c = slope(x + 0.005 * b)
        return x + 0.01 * (a + 2 * b + 2 * c + slope(x + 0.01 * c)) / 6

    return forerun.function_model(step, lambda draw: 8 + draw.standard_normal(size), "1h", framework="jax")


def compare(case: str, model: FrameworkModel) -> Row:
    """Time the gradient of ½ Σ |x(t)|² over four times. Ours is computed as 4D-Var computes it."""
    import jax

    state = model.initial_state(np.random.default_rng(0))[None]
    leads = [count * model.step for count in range(OBSERVED_EVERY, STEPS + 1, OBSERVED_EVERY)]

    def ours() -> np.ndarray:
        forecasts, adjoint = model.integrate_with_adjoint(state, model.count_steps(leads))
        return adjoint(forecasts)

    def cost(first):
        _, path = jax.lax.scan(lambda x, _: (model.advance(x),) * 2, first, length=STEPS)
        return (path[OBSERVED_EVERY - 1 :: OBSERVED_EVERY] ** 2).sum() / 2

    gradient = jax.jit(jax.grad(cost))

    def bare() -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(gradient(state.reshape(1, *model.space.shape))).reshape(state.shape)

    expected = bare()
    np.testing.assert_allclose(ours(), expected, atol=1e-9 * np.abs(expected).max())
    own, theirs = best_times(ours, bare, repeats=15)
    return Row(case, own, "jax.grad", theirs, f"It takes {own / theirs:.2f} times as long.")


def run() -> Iterator[Row]:
    """Time a window of 40 steps of Lorenz's ring, and of the example's ocean."""
    if not (find_spec("jax") and find_spec("pyqg_jax")):
        print("jax_gradient needs envs/frameworks.txt, and is left out.", file=sys.stderr)
        return
    os.environ["NPROC"] = "1"  # JAX's threads, as in a job
    yield compare("jax_gradient_lorenz96", lorenz96(4000))
    yield compare("jax_gradient_ocean", forerun.load_model(OCEAN))
