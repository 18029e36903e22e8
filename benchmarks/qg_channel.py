"""Print the measured figures of docs/qg-channel.md. Usage: python benchmarks/qg_channel.py"""

from dataclasses import replace

import numpy as np
from harness import best_times

from forerun.arrays import Array
from forerun.models.qg import QGChannel
from forerun.units import DAY, HOUR

LEADS = [DAY, 2 * DAY]


def norm(model: QGChannel, states: Array) -> Array:
    """Return the root of the total energy, in m/s."""
    return np.sqrt((model.field("energy").apply(states) ** 2).mean(axis=-1))


def climate(model: QGChannel, states: Array) -> None:
    """Print the winds."""
    speed = np.hypot(model.field("u").apply(states), model.field("v").apply(states))
    speed = speed.reshape(len(states), 8, -1)
    print("rms speed by level", np.sqrt((speed**2).mean(axis=(0, 2))), "largest", speed.max(axis=(0, 2)))
    print("level-4 speed exceeded 3% of the time", np.quantile(speed[:, 3], 0.97))


def breed(model: QGChannel, state: Array, generator: np.random.Generator) -> tuple[Array, Array]:
    """Print the leading Lyapunov doubling time, and return states with their bred vectors of norm 1."""
    size, doublings, kept = 1e-3, [], []
    error = model.free * generator.standard_normal(state.shape)
    for _ in range(110):
        state, other = model.forecast(
            np.stack([state, state + size * error / norm(model, error)]), [5 * DAY]
        )[0]
        error = other - state
        doublings.append(np.log2(norm(model, error) / size) / 5)
        kept.append((state, error / norm(model, error)))
    blocks = np.reshape(doublings[10:], (10, 10)).mean(axis=1)
    rate, standard_error = blocks.mean(), blocks.std(ddof=1) / np.sqrt(10)
    print(f"doubling time {1 / rate:.2f} ± {standard_error / rate**2:.2f} days")
    states, errors = zip(*kept[10::10], strict=True)
    return np.stack(states), np.stack(errors)


def linearity(model: QGChannel, states: Array, errors: Array) -> None:
    """Print how far the tangent is from the nonlinear difference at 1 and 2 days."""
    control, energy = model.forecast(states, LEADS), model.field("energy").apply
    for simplified in False, True:
        linear = replace(model, simplified_adjoint=simplified).tangent(states, errors[:, None], LEADS)[
            :, :, 0
        ]
        for size in 0.1, 1.0, 3.0:
            difference = (model.forecast(states + size * errors, LEADS) - control) / size
            scale = norm(model, difference)
            error = norm(model, linear - difference) / scale
            correlation = (energy(linear) * energy(difference)).mean(axis=-1) / (scale * norm(model, linear))
            print(f"{simplified=} {size=} error", error.mean(axis=1), "correlation", correlation.mean(axis=1))


def numerics(model: QGChannel, states: Array, generator: np.random.Generator) -> None:
    """Print the errors of the time step and of single precision, the margin of stability, and the cost."""
    single, few = replace(model, precision="single"), states[:: len(states) // 10]
    for name, other in (
        ("an eighth of the step", replace(model, time_step=model.step // 8)),
        ("single", single),
    ):
        gap = norm(model, other.forecast(few, LEADS) - model.forecast(few, LEADS)).mean(axis=1)
        print(f"distance to {name}: {gap[0]:.2g} and {gap[1]:.2g} m/s")
    noise = model.free * generator.standard_normal(states.shape)
    starts = {"noise of 25 m/s": states + 25 * noise / norm(model, noise)[:, None]}
    starts |= {f"flow × {factor}": factor * states for factor in (1.2, 1.4)}
    for name, start in starts.items():
        ends = model.integrate(start, np.array([3 * DAY // model.step]))[0]
        print(f"{name}: {(~(np.abs(ends).max(axis=1) < 1)).sum()} of {len(start)} blow up")
    sounding = model.field("sounding")
    times = best_times(
        lambda: model.forecast(few, [12 * HOUR]),
        lambda: single.forecast(few, [12 * HOUR]),
        lambda: sounding.apply(few),
        repeats=20,
    )
    print("ms: a member-day, in single precision, a sounding", np.array(times) * [2e3, 2e3, 1e3] / len(few))


def main() -> None:
    """Measure at half and at full resolution."""
    np.set_printoptions(precision=3, suppress=True, linewidth=120)
    for model in QGChannel(64, 33), QGChannel():
        print(f"{model.columns} × {model.rows}, step {model.step} s")
        generator = np.random.default_rng(0)
        states = model.forecast(model.initial_state(generator)[None], range(60 * DAY, 560 * DAY, 5 * DAY))[
            :, 0
        ]
        climate(model, states)
        linearity(model, *breed(model, states[0], generator))
        numerics(model, states, generator)


if __name__ == "__main__":
    main()
