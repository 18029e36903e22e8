"""Plain NumPy twins that define the compiled kernels. The benchmarks time them, so they are batched."""

import numpy as np
import scipy.fft


class BarotropicTwin:
    """The barotropic scheme on (member, y, x) arrays."""

    def __init__(self, model):
        self.model = model
        n = model.points
        wave = 2 - 2 * np.cos(2 * np.pi * np.arange(n) / n)
        squared = (wave[:, None] + wave[: n // 2 + 1]) / model.spacing**2
        squared[0, 0] = np.inf
        self.inverse = -1 / squared

    def streamfunction(self, zeta):
        return scipy.fft.irfft2(scipy.fft.rfft2(zeta) * self.inverse, s=zeta.shape[-2:])

    def tendency(self, zeta, profile):
        model = self.model
        p, z = halo(self.streamfunction(zeta)), halo(zeta)
        px, py = p[:, :, 2:] - p[:, :, :-2], p[:, 2:] - p[:, :-2]
        zx, zy = z[:, :, 2:] - z[:, :, :-2], z[:, 2:] - z[:, :-2]
        eastward = p[:, 1:-1] * zy - z[:, 1:-1] * py
        northward = z[:, :, 1:-1] * px - p[:, :, 1:-1] * zx
        jacobian = px[:, 1:-1] * zy[:, :, 1:-1] - py[:, :, 1:-1] * zx[:, 1:-1]
        jacobian += eastward[:, :, 2:] - eastward[:, :, :-2] + northward[:, 2:] - northward[:, :-2]
        slope = jacobian / (-12 * model.spacing**2) - model.beta / (2 * model.spacing) * px[:, 1:-1]
        slope -= laplacian(halo(laplacian(z))) / (64 * model.diffusion_time)
        slope -= (zeta.mean(axis=2, keepdims=True) - profile) / model.relaxation_time
        return slope

    def forecast(self, states, steps):
        model, dt = self.model, self.model.time_step
        zeta = states.reshape(-1, model.points, model.points)
        column = zeta[:, :, :1] - zeta[:, :, :1].mean(axis=1, keepdims=True)
        profile = model.strips[:, None] if model.relax_to == "strips" else column
        for _ in range(steps):
            zeta = runge_kutta(lambda state: self.tendency(state, profile), zeta, dt)
        return zeta.reshape(states.shape)


def halo(field):
    padded = np.empty((len(field), field.shape[1] + 2, field.shape[2] + 2))
    padded[:, 1:-1, 1:-1] = field
    padded[:, 0, 1:-1], padded[:, -1, 1:-1] = field[:, -1], field[:, 0]
    padded[:, :, 0], padded[:, :, -1] = padded[:, :, -2], padded[:, :, 1]
    return padded


def laplacian(a):
    return a[:, 2:, 1:-1] + a[:, :-2, 1:-1] + a[:, 1:-1, 2:] + a[:, 1:-1, :-2] - 4 * a[:, 1:-1, 1:-1]


def runge_kutta(tendency, state, dt):
    k1 = tendency(state)
    k2 = tendency(state + dt / 2 * k1)
    k3 = tendency(state + dt / 2 * k2)
    k4 = tendency(state + dt * k3)
    return state + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
