"""Gaussian and Matérn covariances against their formulas, those from files, and additive inflation."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import gamma, kv
from studies import run_here

import forerun
from forerun.analysis.cycling import Restart, System
from forerun.covariance.static import MatrixCovariance
from forerun.errors import ForerunError, InputError
from forerun.geometry import unit_vectors
from forerun.observing.observations import ObservationSet

RANDOM = np.random.default_rng(2)


def space_of(first, **layout):
    return forerun.function_model(lambda states: states, lambda _: first, "6h", **layout).space


def dense(covariance, size):
    """Return B, after checking that U and Uᵀ are each other's transposes."""
    controls = RANDOM.standard_normal((2, 1, covariance.control_size))
    transposed = covariance.root_adjoint(np.eye(size))
    np.testing.assert_allclose(covariance.root(controls), controls @ transposed.T, atol=1e-10)
    return transposed @ transposed.T


def matern(r, nu):
    s = np.sqrt(2 * nu) * np.maximum(r, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)


def gaussian(r):
    return np.exp(-(r**2) / 2)


FLAT = {
    "a small ring": (np.zeros(60), {"geometry": forerun.Ring(60)}),
    "a ring": (np.zeros(150), {"geometry": forerun.Ring(150)}),
    "a torus": (np.zeros((15, 16)), {"geometry": forerun.Torus(16, 15, "points")}),
    "a channel": (np.zeros((9, 16)), {"geometry": forerun.Channel(16, "points")}),
    "a part of a torus": (np.zeros((12, 13)), {"geometry": forerun.Torus(1e3, 777.7, "points")}),
    "scattered points": (
        np.zeros(140),
        {"geometry": forerun.Torus(20, 20, "points"), "points": RANDOM.uniform(0, 20, (140, 2))},
    ),
}


@pytest.mark.parametrize("name", FLAT)
def test_a_flat_domain_has_the_formulas_covariance(name):
    space = space_of(FLAT[name][0], **FLAT[name][1])
    r = space.geometry.distance(space.points, space.points)
    found = dense(forerun.gaussian(space, "1.2points", 3.0), space.size)
    np.testing.assert_allclose(found, 9 * gaussian(r / 1.2), atol=1e-6)
    for nu in (0.5, 1.0, 1.5, 2.5):
        found = dense(forerun.matern(space, 0.5, 3.0, smoothness=nu), space.size)
        np.testing.assert_allclose(found, 9 * matern(r / 0.5, nu), atol=1e-5)


@pytest.mark.parametrize("size", [20, 200])
def test_a_long_correlation_on_a_ring_is_still_a_covariance(size):
    """The wrapped Gaussian has the spectrum exp(−k²L²/2). That of the distance along the ring has none."""
    space = forerun.Lorenz96(size=size).space
    length = size / 4
    assert (
        np.linalg.eigvalsh(gaussian(space.geometry.distance(space.points, space.points) / length))[0] < -0.01
    )
    waves = 2 * np.pi * np.arange(-9, 10) / size
    wanted = np.cos(np.outer(np.arange(size), waves)) @ gaussian(waves * length)
    found = forerun.gaussian(space, length, 1.0).multiply(np.eye(size))[0]
    np.testing.assert_allclose(found, wanted / wanted[0], atol=1e-7)


@pytest.mark.parametrize(
    "longitudes", [np.arange(0, 360, 20.0), np.arange(-60, 60, 10.0), np.arange(0, 100, 7.0)]
)
@pytest.mark.parametrize("axes", [("lat", "lon"), ("lon", "lat")])
def test_a_sphere_has_the_covariance_of_the_chord(longitudes, axes):
    grid = {"lat": [90, 70, 55, 30, 20, 5, 0, -10, -35, -60, -80.0], "lon": longitudes}
    first = xr.Dataset({"t": (axes, np.zeros([len(grid[name]) for name in axes]))}, grid)
    space = space_of(first)
    places = 6371 * unit_vectors(space.points)
    chords = np.linalg.norm(places[:, None] - places, axis=-1)
    found = dense(forerun.matern(space, "4000km", 2.0), space.size)
    np.testing.assert_allclose(found, 4 * matern(chords / 4000, 1.5), atol=1e-7)


def test_a_large_grid_needs_no_matrix():
    space = space_of(np.zeros((300, 400)), geometry=forerun.Channel(400, "points"))
    middle = 150 * 400
    column = forerun.gaussian(space, 5, 1.0).multiply(np.eye(1, space.size, middle))
    wanted = gaussian(space.geometry.distance(space.points[[middle]], space.points) / 5)
    np.testing.assert_allclose(column, wanted, atol=1e-7)


@pytest.fixture
def ocean():
    sea = np.zeros((12, 14))
    sea[3:5, 2:6] = np.nan
    variables = {"u": (("y", "level", "x"), np.zeros((12, 2, 14))), "sst": (("y", "x"), sea), "c": 0.0}
    grid = {"level": [10.0, 40.0], "y": np.arange(12.0), "x": np.arange(14.0)}
    return space_of(xr.Dataset(variables, grid), geometry=forerun.Torus(99, 99, "points"))


def test_each_variable_has_its_own_deviation_and_length(ocean):
    deviations = {"u": [1.0, 3.0], "sst": 0.5, "c": 7.0}
    covariance = forerun.gaussian(ocean, {"u": "2points", "sst": 1}, deviations, vertical_length=20)
    wanted = np.zeros((ocean.size, ocean.size))
    u, sst = ocean.slices["u"], ocean.slices["sst"]
    r = ocean.geometry.distance(ocean.points, ocean.points)
    levels = ocean.levels[u]
    deviation = np.where(levels == 10, 1, 3)
    wanted[u, u] = (
        np.outer(deviation, deviation) * gaussian(r[u, u] / 2) * gaussian((levels[:, None] - levels) / 20)
    )
    wanted[sst, sst] = 0.25 * gaussian(r[sst, sst])
    wanted[-1, -1] = 49
    np.testing.assert_allclose(dense(covariance, ocean.size), wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("length", "deviation", "message"),
    [
        (1, 1.0, "give a deviation for each of u, sst, c"),
        (1, {"u": 1, "sst": 1}, "give a deviation for c too"),
        ({"u": 1, "ssst": 1}, {}, "'ssst' is no variable that takes a length. Did you mean 'sst'"),
        (1, {"u": [1, 2, 3], "sst": 1, "c": 1}, "u has 2 levels, and is given 3 deviations"),
        (1, {"u": -1, "sst": 1, "c": 1}, "the deviation of u must be a number, and not negative"),
        ("3km", {"u": 1, "sst": 1, "c": 1}, "3km is in the wrong unit"),
        (200, {"u": 1, "sst": 1, "c": 1}, "exceeds the domain's period"),
    ],
)
def test_what_does_not_suit_the_model_is_refused(ocean, length, deviation, message):
    with pytest.raises(InputError, match=message):
        forerun.gaussian(ocean, length, deviation)


@pytest.mark.parametrize("count", [4, 30])
def test_files_give_their_matrix_or_their_samples_covariance(tmp_path, count):
    x = np.arange(6.0)
    space = space_of(xr.Dataset({"q": ("x", np.ones(6), {"valid_min": 0.0, "units": "m"})}, {"x": x}))
    samples = RANDOM.standard_normal((count, 6))
    wanted = np.cov(samples.T)
    np.save(tmp_path / "samples.npy", samples)
    np.save(tmp_path / "matrix.npy", wanted.astype(np.float32))
    xr.Dataset({"B": (("i", "j"), wanted)}).to_netcdf(tmp_path / "matrix.nc")
    reversed_in_km = (("x", "time"), samples.T[::-1] / 1000, {"units": "km"})
    xr.Dataset({"q": reversed_in_km}, {"x": x[::-1]}).to_netcdf(tmp_path / "samples.nc")
    for suffix in ("npy", "nc"):
        for name, read in {
            "matrix": forerun.matrix_covariance,
            "samples": forerun.samples_covariance,
        }.items():
            found = read(space, tmp_path / f"{name}.{suffix}", scale=2)
            np.testing.assert_allclose(dense(found, 6), 2 * wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((9, 4)), r"must have the shape \(4, 4\), not \(9, 4\)"),
        (np.tri(4), "is symmetric, and this matrix is not"),
        (2 - np.eye(4), "negative eigenvalue"),
        (np.full((4, 4), np.nan), "finite, real numbers"),
    ],
)
def test_a_matrix_that_is_no_covariance_is_refused(matrix, message):
    with pytest.raises(InputError, match=message):
        forerun.matrix_covariance(forerun.Lorenz96(size=4).space, matrix)


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_additive_inflation_adds_its_covariance_and_keeps_the_mean(value):
    model = forerun.function_model(lambda states: states, lambda _: np.zeros(2), "6h")
    observations = ObservationSet(np.full(2, value), forerun.point_network(model.space, 1.0))
    first = Restart(0, RANDOM.standard_normal((20_000, 2)))
    q = np.array([[1.0, 0.6], [0.6, 0.5]])
    plain, wider = (
        System(model, forerun.Enkf(additive_inflation=each), model.step).advance(
            first, lambda _: observations
        )
        for each in (None, MatrixCovariance(q))
    )
    added = wider.restart.states - plain.restart.states
    np.testing.assert_allclose(added.mean(axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(np.cov(added.T), q, atol=4 * np.sqrt(2 / len(added)))


def test_a_study_in_blocks_gives_the_bits_of_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("errors.npy", RANDOM.standard_normal((20, 12)))
    cycle = {
        "scheme": "hybrid",
        "members": 5,
        "ensemble_weight": 0.5,
        "static": {"kind": "samples", "file": "errors.npy", "scale": 0.3},
        "additive_inflation": {"kind": "matern", "length": "1points", "deviation": 0.1},
    }
    study = {
        "days": 2,
        "days_per_job": 1,
        "interval": "6h",
        "model": {"kind": "lorenz96", "size": 12},
        "observing": {"network": "regular", "error": 1.0},
        "cycle": cycle,
        "verification": {"burn_in": "1d"},
    }
    stored = forerun.open_study(run_here(tmp_path, study))["standard/cycle"]["analysis"]
    model = forerun.Lorenz96(size=12)
    scheme = forerun.Hybrid(
        static=forerun.samples_covariance(model.space, "errors.npy", scale=0.3),
        ensemble_weight=0.5,
        additive_inflation=forerun.matern(model.space, "1points", 0.1),
    )
    network = forerun.point_network(model.space, 1.0)
    found = forerun.run_cycle(model, scheme, network, days=2, interval="6h", members=5)
    np.testing.assert_array_equal(found["analysis"], stored)

    cycle["additive_inflation"]["length"] = "1km"
    with pytest.raises(ForerunError, match=r"cycle\.additive_inflation: 1km is in the wrong unit"):
        run_here(tmp_path, study)
