"""Any observations, any localization and any units, in one analysis."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from references import etkf, gaspari_cohn, letkf

import forerun
from forerun.covariance import localization
from forerun.errors import InputError

LEVELS = np.array([1000.0, 700, 300])


def model_in(pressure=1.0, humidity=1.0, columns=12):
    """Return a linear model on the sphere, whose variables come in some units."""
    lat, lon = np.linspace(-60, 60, 5), np.arange(columns) * 360 / columns

    def initial_state(generator):
        ps = np.where(np.add.outer(lat, lon) % 7 > 1, generator.standard_normal((5, columns)), np.nan)
        q = generator.standard_normal((3, columns, 5))
        variables = {"ps": (("lat", "lon"), pressure * ps), "q": (("level", "lon", "lat"), humidity * q)}
        return xr.Dataset(variables, {"lat": lat, "lon": lon, "level": ("level", LEVELS, {"units": "hPa"})})

    def step(state, generator):
        q = 0.9 * np.roll(state["q"], 1, axis=2) + 0.4 * humidity * generator.standard_normal(
            state["q"].shape
        )
        return {"ps": 0.5 * state["ps"] + q[:, 0].mT * pressure / humidity, "q": q}

    return forerun.function_model(step, initial_state, "6h")


def analysis(model, scheme, network, states, values):
    system = forerun.System(model, scheme, 21600)
    return system.assimilate(states, forerun.ObservationSet(values, network), 1).states


@pytest.fixture
def case(generator):
    model = model_in()
    places = generator.uniform([-60, -180], [60, 180], (25, 2))
    network = forerun.station_network(model.space, places, {"ps": 0.5, "q": 0.8})
    return (
        model,
        network,
        generator.standard_normal((9, model.space.size)),
        generator.standard_normal(len(network)),
    )


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize(("radius", "scale"), [("50000Pa", "linear"), (0.9, "log")])
def test_the_taper_is_a_product_of_distance_level_and_variable(case, monkeypatch, tiled, radius, scale):
    model, network, states, values = case
    if tiled:
        monkeypatch.setattr(localization, "_WHOLE", 0)
        monkeypatch.setattr(localization, "_TILE", 1)
    space, pairs = model.space, {"q": {"ps": 0.3}}
    taper = forerun.Localization.on(
        space, 4e6, vertical_radius=radius, vertical_scale=scale, between_variables=pairs
    )
    height = (lambda levels: np.log(levels) / 0.9) if scale == "log" else (lambda levels: levels / 500)

    def expected(points, levels, names):
        upright = gaspari_cohn(np.nan_to_num(height(network.labels["level"])[:, None] - height(levels)), 1)
        paired = np.where(network.labels["variable"][:, None] == names, 1, 0.3)
        return gaspari_cohn(forerun.Sphere().distance(network.points, points), 4e6) * upright * paired

    across = expected(space.points, space.levels, space.spread(["ps", "q"]))
    among = expected(network.points, network.labels["level"], network.labels["variable"])
    np.testing.assert_allclose(taper.to_target(network), across, atol=1e-12)
    np.testing.assert_allclose(taper.between(network), among, atol=1e-12)

    seen, variance = network.operator(states), network.errors.variance
    found = analysis(model, forerun.Letkf(localization=taper), network, states, values)
    np.testing.assert_allclose(found, letkf(states, seen, values, variance, across), atol=1e-9)

    x, y = states - states.mean(0), seen - seen.mean(0)
    covariance = forerun.SampleCovariance(x, 8, taper=taper, shares=np.ones((1, 9)))
    np.testing.assert_allclose(
        covariance.spread(network, values), values @ (across * (y.T @ x)) / 8, atol=1e-9
    )

    both, tapers = np.hstack([states, seen]), np.hstack([across, among])
    for j, (value, error) in enumerate(zip(values, variance, strict=True)):  # Whitaker and Hamill (2002)
        deviations, own = both - both.mean(0), both[:, space.size + j]
        total = own.var(ddof=1) + error
        gain = tapers[j] * ((own - own.mean()) @ deviations) / 8 / total
        both = both + np.outer(value - own.mean() - (own - own.mean()) / (1 + np.sqrt(error / total)), gain)
    found = analysis(model, forerun.SerialFilter(localization=taper), network, states, values)
    np.testing.assert_allclose(found, both[:, : space.size], atol=1e-9)


def test_coarse_weights_are_exact_on_their_grid_and_linear_between(generator):
    model = forerun.Lorenz96(size=21)
    network, states, values = (
        forerun.point_network(model.space, 1.0),
        *np.split(generator.normal(size=(8, 21)), [7]),
    )
    scheme = forerun.Letkf(localization=forerun.Localization.on(model.space, 9), weight_stride=4)
    taper = scheme.localization.to_target(network)
    at = [etkf(states, states, values[0], np.diag(taper[:, point])) for point in (4, 8)]
    found = analysis(model, scheme, network, states, values[0])
    np.testing.assert_allclose(
        found[:, 4:9], (at[0][:, 4:9] * [4, 3, 2, 1, 0] + at[1][:, 4:9] * range(5)) / 4, atol=1e-9
    )


def test_coarse_weights_come_close_on_a_sphere_with_a_mask(generator):
    model = model_in(columns=48)
    network = forerun.point_network(model.space, 1.0, stride=7)
    states, values = generator.standard_normal((9, model.space.size)), generator.standard_normal(len(network))
    scheme = forerun.Letkf(localization=forerun.Localization.on(model.space, 2e7, vertical_radius=900))
    exact, coarse = (
        analysis(model, replace(scheme, weight_stride=n), network, states, values) for n in (1, 2)
    )
    assert 0 < np.std(coarse - exact) < 0.2 * np.std(exact - states)


def test_a_full_matrix_r_is_used_whole_also_with_a_value_missing(generator):
    model, states, values = forerun.Lorenz96(size=6), generator.normal(size=(5, 6)), generator.normal(size=6)
    matrix = 0.7 ** np.abs(np.subtract.outer(*[np.arange(6)] * 2)) * np.outer(*[np.logspace(-1, 1, 6)] * 2)
    values[2], kept = np.nan, np.arange(6) != 2
    expected = etkf(states, states[:, kept], values[kept], np.linalg.inv(matrix[np.ix_(kept, kept)]))
    for network in (forerun.point_network(model.space, matrix), forerun.Network(np.eye(6), matrix)):
        np.testing.assert_allclose(
            analysis(model, forerun.Etkf(), network, states, values), expected, atol=1e-9
        )
    with pytest.raises(InputError, match="not positive definite"):
        forerun.point_network(model.space, 2 - np.eye(6))


class Cubes:
    """An operator that does not say whether it is linear."""

    def __call__(self, states):
        return states**3 / 20

    def adjoint(self, values):
        return values


@pytest.mark.parametrize("scheme", [forerun.Etkf(), forerun.Letkf(), forerun.SerialFilter(), forerun.Enkf()])
def test_an_unknown_operator_meets_the_members_and_not_their_perturbations(scheme, generator):
    model, states, values = (
        forerun.Lorenz96(size=5),
        3 + generator.normal(size=(12, 5)),
        generator.normal(size=5),
    )
    found = analysis(model, scheme, forerun.Network(Cubes(), np.eye(5)), states, values)
    np.testing.assert_allclose(
        found.mean(0), etkf(states, states**3 / 20, values, np.eye(5)).mean(0), atol=1e-9
    )


def test_a_scheme_that_needs_an_operators_derivative_says_so():
    model, static = forerun.Lorenz96(size=5), forerun.MatrixCovariance(np.eye(5))
    schemes = {1: forerun.ThreeDVar(static), 4: forerun.Hybrid(static=static, ensemble_weight=0.5)}
    network = forerun.Network(Cubes(), np.eye(5))
    for members, scheme in (*schemes.items(), (1, forerun.FourDVar(static))):
        with pytest.raises(InputError, match="needs a linear observation operator"):
            forerun.run_cycle(model, scheme, network, days=1, interval="6h", members=members)


def schemes_for(model, climate):
    taper, static = forerun.Localization.on(model.space, 8e6), forerun.climatological(climate, scale=0.3)
    return {
        "letkf": forerun.Letkf(localization=taper, inflation="adaptive", relax_to_spread=0.5),
        "enkf": forerun.Enkf(localization=taper),
        "hybrid": forerun.Hybrid(static=static, ensemble_weight=0.5),
        "etkf_hybrid": forerun.EtkfHybrid(forerun.RescaledCovariance(0.5, static, taper)),
    }


@pytest.mark.parametrize("name", ["letkf", "enkf", "hybrid", "etkf_hybrid"])
def test_no_result_depends_on_the_units(name):
    results = []
    for pressure, humidity in ((1.0, 1.0), (1e5, 1e-7)):
        model = model_in(pressure, humidity)
        climate = forerun.climatology(model, samples=20, spacing="1d", spin_up="2d")
        network = forerun.point_network(model.space, {"ps": pressure, "q": humidity}, stride=3)
        options = {"days": 2, "interval": "6h", "members": 6, "spin_up": "2d", "climate": climate}
        result = forerun.run_cycle(model, schemes_for(model, climate)[name], network, **options)
        results.append([result["analysis_ps"] / pressure, result["analysis_q"] / humidity])
    for plain, scaled in zip(*results, strict=True):
        np.testing.assert_allclose(scaled, plain, atol=1e-4)


L96 = forerun.Lorenz96()
ALL = forerun.point_network(L96.space, 1.0)


def cycle(scheme=None, network=ALL, **options):
    return forerun.run_cycle(
        L96, scheme or forerun.Etkf(), network, **{"days": 1, "interval": "6h", "members": 5, **options}
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: forerun.Etkf(relax_to_spread=1.5), "relax_to_spread must be .* at most 1, not 1.5"),
        (lambda: forerun.Etkf(inflation=np.inf), "inflation must be a finite number"),
        (lambda: forerun.Hybrid(static=None, ensemble_weight=-1), "ensemble_weight must be"),
        (lambda: forerun.RescaledCovariance(2), "ensemble_weight must be"),
        (lambda: forerun.point_network(L96.space, -1.0), "not an amount above zero"),
        (lambda: forerun.point_network(L96.space, "1hPa"), "'hPa' cannot be converted to '1'"),
        (lambda: forerun.Ring(-3), "length must be above zero"),
        (lambda: forerun.Minimizer(solver="bfgs"), "Did you mean 'lbfgs'"),
        (lambda: cycle(initial_error=2), "initial_error must be"),
        (lambda: cycle(members=2.5), "members must be a whole number"),
        (lambda: cycle(members=1), "two or more members"),
        (lambda: cycle(background_check=0), "background_check must be"),
        (lambda: cycle(estimate={"forcng": {"mean": 6, "spread": 1}}), "Did you mean 'forcing'"),
        (lambda: cycle(estimate={"forcing": {"mean": 6, "spread": 0}}), "spread must be"),
        (lambda: cycle(network=forerun.point_network(forerun.Lorenz96(20).space, 1)), "for another state"),
        (
            lambda: cycle(forerun.EtkfHybrid(forerun.RescaledCovariance()), members=41),
            "as many as observations .40.",
        ),
    ],
)
def test_python_has_the_checks_of_a_study(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_divergence_is_told_from_the_innovations_alone(caplog):
    assert not cycle(forerun.Etkf(inflation=1.04), members=30, days=40).attrs["warnings"]
    noisy = forerun.point_network(L96.space, 3.0)
    lost = cycle(network=noisy, days=40)
    assert lost["rmse"][-40:].mean() > 3
    assert "diverged near day" in lost.attrs["warnings"][0]
    assert "Try more inflation" in caplog.text
