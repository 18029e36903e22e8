"""What the NetCDF files of NOAA's wgrib2 mean, in the words of CF. Their start is found by ``starts``."""

import re

import xarray as xr

# wgrib2 calls a variable by NCEP's abbreviation and its level, as in TMP_2maboveground.
_STANDARD_NAMES = {
    "TMP": "air_temperature",
    "DPT": "dew_point_temperature",
    "RH": "relative_humidity",
    "WIND": "wind_speed",
    "GUST": "wind_speed_of_gust",
    "UGRD": "eastward_wind",
    "VGRD": "northward_wind",
    "PRMSL": "air_pressure_at_mean_sea_level",
    "APCP": "precipitation_amount",
}
_ON_THE_SURFACE = _STANDARD_NAMES | {"TMP": "surface_temperature"}
_ON_MANY_SURFACES = ("TMP", "DPT", "RH", "WIND", "UGRD", "VGRD")
_LEVEL = re.compile(r"(?P<value>[\d.]+) (?P<units>m above ground|mb)")
_LEVEL_UNITS = {"m above ground": "m", "mb": "hPa"}
_EXTREMES = {"TMAX": "maximum", "TMIN": "minimum"}


def is_wgrib2(dataset: xr.Dataset) -> bool:
    """Say whether wgrib2 wrote a dataset, and Forerun has not read it yet."""
    return "wgrib2" in str(dataset.attrs.get("History", "")) and "lead" not in dataset.variables


def from_wgrib2(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Return wgrib2's output with standard names and plain levels, and remarks on what it does not say."""
    dataset = dataset.copy()
    remarks = []
    for name, array in dataset.data_vars.items():
        abbreviation, _, where = str(name).partition("_")
        level = _LEVEL.fullmatch(str(array.attrs.get("level")))
        if level:
            array.attrs["level"] = f"{level['value']} {_LEVEL_UNITS[level['units']]}"
        elif abbreviation in _ON_MANY_SURFACES:  # Its long_name alone would pass for a station's value.
            array.attrs["long_name"] = f"{array.attrs.get('long_name', abbreviation)}, {where}"
        known = _ON_THE_SURFACE if where == "surface" else _STANDARD_NAMES
        if abbreviation in known and (level or where in ("surface", "meansealevel")):
            array.attrs.setdefault("standard_name", known[abbreviation])
        if abbreviation in _EXTREMES:
            array.attrs.setdefault("cell_methods", f"time: {_EXTREMES[abbreviation]}")
        if abbreviation == "UGRD" and "x" in array.dims:
            remarks.append(
                "wgrib2 does not record whether winds are along the grid, and they are taken as east and "
                "north: give the GRIB files, which do"
            )
    return dataset, remarks
