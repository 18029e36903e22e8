"""Fit the emulator to a reanalysis's sea level pressure, up to the study's start and no further."""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
import yaml

ROWS, RIDGE, SLOWEST_DECAY = 3, 0.1, 0.98


def regress(waves):
    """Return the (row, 2 × row) matrix that predicts one wavenumber's (time, row) values from two times."""
    count = waves.shape[1]
    both, matrix = np.hstack([waves[1:-1], waves[:-2]]), np.zeros((count, 2 * count), complex)
    for row in range(count):
        near = np.flatnonzero(np.abs(np.arange(2 * count) % count - row) <= ROWS)
        gram = both[:, near].conj().T @ both[:, near]
        gram += (RIDGE * gram.trace().real / len(near) + 1e-12) * np.eye(len(near))
        matrix[row, near] = np.linalg.solve(gram, both[:, near].conj().T @ waves[2:, row])
    # Damp it until nothing grows, or a free run would blow up.
    growth = np.abs(np.linalg.eigvals(np.vstack([matrix, np.eye(count, 2 * count)]))).max()
    return matrix * np.repeat(min(1, SLOWEST_DECAY / growth) ** np.array([1, 2]), count)


def fit(reanalysis, start):
    with xr.open_dataset(reanalysis) as dataset:
        if "msl" not in dataset or dataset["msl"].ndim != 3 or dataset["msl"].attrs.get("units") != "Pa":
            sys.exit(f"{reanalysis} needs the variable msl in Pa, on time, latitude and longitude.")
        time, lat, lon = dataset["msl"].dims
        known = dataset["msl"].sel({time: slice(None, start)}).astype(float).load()
    steps = ((known[time] - start) / np.timedelta64(6, "h")).to_numpy()
    if len(steps) < 40 or (np.diff(steps) != 1).any() or steps[-1] % 1 or known.isnull().any():
        sys.exit(
            f"{reanalysis} needs ten days or more, whole and 6 h apart, up to the study's start, {start}."
        )
    hours, hectopascals = steps.astype(int) % 4, known.to_numpy() / 100
    normal = np.array([hectopascals[hours == each].mean(axis=0) for each in range(4)])  # with the tides
    waves = np.fft.rfft(hectopascals - normal[hours])
    matrices = np.array([regress(each) for each in waves.transpose(2, 0, 1)])
    predicted = np.einsum("mrc,tcm->trm", matrices, np.hstack([waves[1:-1], waves[:-2]]))
    errors = np.fft.irfft(waves[2:] - predicted, known.sizes[lon])
    np.savez("emulator.npz", normal=normal, matrices=matrices, errors=errors, lat=known[lat], lon=known[lon])


if __name__ == "__main__":
    study = yaml.safe_load(Path("config/studies/weather.yaml").read_text("utf-8"))
    fit("reanalysis.nc", np.datetime64(study["start"]))
