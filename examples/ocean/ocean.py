"""Eddies in two layers of a quasigeostrophic ocean, by pyqg-jax. The state is the potential vorticity."""

import jax
from pyqg_jax.qg_model import QGModel
from pyqg_jax.state import Precision

import forerun

framework = "jax"
time_step = "12h"
variable, units = "q", "s-1"
LENGTH, POINTS = 600e3, 24
geometry = forerun.Torus(LENGTH, LENGTH)
spacing = LENGTH / POINTS


def ocean(points):
    return QGModel(nx=points, L=LENGTH, rd=25e3, U1=0.06, precision=Precision.DOUBLE)


def initial_state(generator, points=POINTS):
    noise = 1e-6 * points * generator.standard_normal((2, points, points)) / 8
    return noise - noise.mean(axis=(1, 2), keepdims=True)


def step(states, seconds=12 * 3600):
    model = ocean(states.shape[-1])
    rest = model.create_initial_state(jax.random.key(0))

    def runge_kutta(q):  # in four stages
        first = rest.update(q=q)
        state = first
        for share in (1 / 4, 1 / 3, 1 / 2, 1):
            state = first.update(qh=first.qh + share * seconds * model.get_updates(state).qh)
        return model.postprocess_state(state).q

    return jax.vmap(runge_kutta)(states)
