"""The QG channel in plain NumPy and SciPy: the definition of the scheme, and the baseline for its speed.

Arrays are ``(level, y, x)``. One member goes at a time, since a batch would only spill out of the cache.
"""

import numpy as np
from scipy import fft

STAGES = (1 / 6, 2 / 15, 1 / 4, 1 / 3, 1 / 2, 1)


def with_halo(field):
    return np.concatenate([field[..., -1:], field, field[..., :1]], axis=-1)


class QGTwin:
    def __init__(self, model):
        self.model = model
        self.dx, self.dy, dz = model.length / model.columns, model.width / (model.rows - 1), model.depth / 8
        self.stretching = (model.coriolis / model.buoyancy_frequency / dz) ** 2
        self.ekman = model.coriolis * np.sqrt(model.eddy_viscosity / (2 * model.coriolis)) / dz
        self.reference = model.reference_state.reshape(model.space.shape)[..., :1].copy()

        z = (np.arange(8)[:, None] + 0.5) / 8
        m = 2 * np.pi / model.width * model.buoyancy_frequency * model.depth / model.coriolis
        wall_wind = model.jet_speed / 2 * (z - model.jet_sharpness * np.sinh(m * z) / np.sinh(m))
        self.background = np.zeros((10, model.rows, 1))
        self.background[1:-1, :, 0] = model.beta * self.dy * np.arange(model.rows)
        self.background[1:-1, 0] += 2 * wall_wind / self.dy
        self.background[1:-1, -1] -= 2 * wall_wind / self.dy

        self.modes = fft.dct(np.eye(8), norm="ortho", axis=0)
        self.to_modes = self.modes[:, [0, *range(8), 7]]
        self.to_levels = self.modes.T[[0, *range(8), 7]]
        vertical = self.stretching * (2 * np.sin(np.pi * np.arange(8) / 16)) ** 2
        meridional = (2 * np.sin(np.pi * np.arange(model.rows) / (2 * model.rows - 2)) / self.dy) ** 2
        zonal = (2 * np.sin(np.pi * np.arange(model.columns // 2 + 1) / model.columns) / self.dx) ** 2
        eigenvalues = -(vertical[:, None, None] + meridional[:, None] + zonal)
        eigenvalues[0, 0, 0] = np.inf
        self.mean_response = 1 / eigenvalues[..., 0]
        self.wave_response = 1 / eigenvalues[:, 1:-1]
        self.wave_response[..., 0] = 0
        # At these sizes a product with the sine matrix is faster than the fast sine transform.
        self.sines = fft.dst(np.eye(model.rows - 2), type=1, norm="ortho")

    def invert(self, state):
        """Return ψ on the 8 levels, repeated for the lids."""
        q = (self.to_modes @ state.reshape(10, -1)).reshape(8, *state.shape[1:])
        mean = fft.idct(fft.dct(q.mean(axis=-1), type=1) * self.mean_response, type=1)
        spectrum = fft.rfft(self.sines @ q[:, 1:-1])
        spectrum *= self.wave_response
        q[:] = mean[..., None]
        q[:, 1:-1] += self.sines @ fft.irfft(spectrum, state.shape[-1], overwrite_x=True)
        return (self.to_levels @ q.reshape(8, -1)).reshape(state.shape)

    def laplacian(self, field):
        wide, out = with_halo(field[:, 1:-1]), np.empty_like(field)
        inner = out[:, 1:-1]
        np.add(wide[..., 2:], wide[..., :-2], out=inner)
        inner *= self.dx**-2
        inner += (field[:, 2:] + field[:, :-2]) * self.dy**-2
        inner -= field[:, 1:-1] * (2 * self.dx**-2 + 2 * self.dy**-2)
        out[:, [0, -1]] = 2 * (field[:, [1, -2]] - field[:, [0, -1]]).mean(-1, keepdims=True) / self.dy**2
        return out

    def jacobian(self, psi, q):
        """Return Arakawa's three forms, sharing differences, on flat arrays so that loops are long."""
        shape, up = (*psi.shape[:2], psi.shape[2] + 2), psi.shape[2] + 2
        out = np.empty(shape)
        wide_psi, wide_q = with_halo(psi), with_halo(q)
        # Level by level, the temporaries stay in the cache.
        for a, b, total in zip(*(field.reshape(5, -1) for field in (wide_psi, wide_q, out)), strict=True):
            ax, bx = a[2:] - a[:-2], b[2:] - b[:-2]
            ay, by = a[2 * up :] - a[: -2 * up], b[2 * up :] - b[: -2 * up]
            zonal = a[up:-up] * by - b[up:-up] * ay
            meridional = b[1:-1] * ax - a[1:-1] * bx
            inner = total[up + 1 : -up - 1]
            np.multiply(ax[up:-up], by[1:-1], out=inner)
            inner -= ay[1:-1] * bx[up:-up]
            inner += zonal[2:]
            inner -= zonal[:-2]
            inner += meridional[2 * up :]
            inner -= meridional[: -2 * up]
        for wall, row, sign in (0, 1, 4), (-1, -2, -4):
            flux = q[:, row] * (wide_psi[:, row, 2:] - wide_psi[:, row, :-2])
            out[:, wall] = sign * flux.mean(axis=-1, keepdims=True)
        return out[..., 1:-1]

    def step(self, state):
        model, current = self.model, state
        for share in STAGES:
            psi = self.invert(current)
            current = self.jacobian(psi, current + self.background)
            current = current * (-share * model.step / (12 * self.dx * self.dy))
            current[:1] -= share * model.step * self.ekman * self.laplacian(psi[:1])
            current += state
        departure = current - self.reference
        current -= model.step * model.hyperviscosity * self.laplacian(self.laplacian(departure))
        if model.relaxation_time:
            current -= model.step / model.relaxation_time * departure
        return current

    def forecast(self, state, steps):
        state = state.reshape(self.model.space.shape).copy()
        state[:, [0, -1]] = state[:, [0, -1]].mean(axis=-1, keepdims=True)
        for _ in range(steps):
            state = self.step(state)
        return state.ravel()
