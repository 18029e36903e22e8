"""SPEEDY (Molteni 2003) as the package jcm has it: 96 × 48 points and 8 levels, with land and seasons."""

import warnings
from importlib.resources import files

import jax
import jax_datetime
import numpy as np
import xarray as xr
from dinosaur.spherical_harmonic import vor_div_to_uv_nodal
from jcm.forcing import ForcingData
from jcm.model import Model
from jcm.physics.speedy.speedy_coords import get_speedy_coords
from jcm.physics_interface import PhysicsState
from jcm.terrain import TerrainData

time_step = "6h"
DAY_0 = jax_datetime.to_datetime("2026-01-01")  # the study's start
UNITS = {"u": "m s-1", "v": "m s-1", "t": "K", "q": "g kg-1", "ps": "hPa"}

# Compiling takes most of a minute, which only the first job need pay.
jax.config.update("jax_compilation_cache_dir", ".cache/jax")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

warnings.filterwarnings("ignore", category=FutureWarning, module="jcm")

# Without its terrain and its seas' temperatures, SPEEDY is silently an aquaplanet.
BOUNDARIES, COORDS = files("jcm") / "data/bc/t30/clim", get_speedy_coords()
FORCING = ForcingData.from_file(BOUNDARIES / "forcing.nc", COORDS)
MODEL = Model(coords=COORDS, terrain=TerrainData.from_file(BOUNDARIES / "terrain.nc", COORDS))


def on_grid(spectral):
    """Return one member's variables on (level, lat, lon), from jcm's (level, lon, lat)."""
    grid = MODEL.dycore.to_physics_state(spectral)
    # jcm's own winds lack the last wavenumber, so each step would lose a little of them.
    u, v = vor_div_to_uv_nodal(COORDS.horizontal, spectral.vorticity, spectral.divergence, clip=False)
    values = u, v, grid.temperature, 1000 * grid.specific_humidity, 1000 * grid.normalized_surface_pressure
    return {name: each.mT for name, each in zip(UNITS, values, strict=True)}


@jax.jit
def six_hours(member, days, seconds):
    u, v, t, q, ps = (member[name].mT for name in UNITS)
    spectral = MODEL.initial_state(PhysicsState(u, v, t, q / 1000, 0 * t, ps / 1000, {}))
    date = DAY_0 + jax_datetime.Timedelta(days=days, seconds=seconds)
    end, _ = MODEL.run_from_state_with_carry(spectral, FORCING, 0.25, 0.25, initial_time=date, initial_step=0)
    return on_grid(end.dynamics)


def step(state, time):
    members = [dict(zip(state, values, strict=True)) for values in zip(*state.values(), strict=True)]
    later = [six_hours(each, *divmod(time, 86400)) for each in members]  # a loop is faster than vmap
    return {name: np.stack([each[name] for each in later]) for name in UNITS}


def initial_state(generator):
    """Return an atmosphere at rest, with a little noise in its temperature."""
    rest = jax.jit(lambda: on_grid(MODEL.initial_state()))()
    rest["t"] = rest["t"] + 0.1 * generator.standard_normal(rest["t"].shape)
    return xr.Dataset(
        {
            n: (("level", "lat", "lon")[-rest[n].ndim :], np.array(rest[n]), {"units": UNITS[n]})
            for n in UNITS
        },
        {
            "level": ("level", COORDS.vertical.centers, {"long_name": "sigma", "positive": "down"}),
            "lat": np.degrees(COORDS.horizontal.latitudes),
            "lon": np.degrees(COORDS.horizontal.longitudes),
        },
    )
