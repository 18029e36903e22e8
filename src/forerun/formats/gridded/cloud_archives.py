"""What the cloud archives of dynamical.org and WeatherBench 2 mean, and do not say in the words of CF."""

import re

import numpy as np
import xarray as xr

from forerun.axis_names import LEAD
from forerun.formats.gridded.axes import find_axis
from forerun.formats.gridded.periods import STEP_TYPES, LeadPeriod, Periods, has_periods, statistic_of
from forerun.formats.gridded.time_axes import as_durations

# WeatherBench 2 derived these from its total in metres, and gave them no attributes.
_WEATHERBENCH_RAIN = re.compile(r"total_precipitation_(\d+)hr")
# NOAA's means and extremes begin anew every 6 h. dynamical.org keeps them so, but for the rain.
_NOAA_BUCKET_HOURS = 6
_NOAA_DATASETS = ("noaa-gefs", "noaa-gfs")
_HOUR = np.timedelta64(1, "h")


def is_cloud_archive(dataset: xr.Dataset) -> bool:
    """Say whether a dataset has WeatherBench's name for the leads, or dynamical.org's ``step_type``."""
    has_step_types = any("step_type" in array.attrs for array in dataset.values())
    return has_step_types or "prediction_timedelta" in dataset.dims


def from_cloud_archive(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Return a dataset that states the units and periods that its archive implies, without remarks."""
    dataset = dataset.copy()
    lead = find_axis(dataset, LEAD)
    for name, array in dataset.data_vars.items():
        if "prediction_timedelta" in array.dims and _WEATHERBENCH_RAIN.fullmatch(str(name)):
            array.attrs.setdefault("units", "m")
        is_stated = has_periods(array) or statistic_of(array.attrs)
        statistic = STEP_TYPES.get(str(array.attrs.get("step_type")))
        if statistic in (None, "sum") or is_stated:
            continue
        array.attrs["cell_methods"] = f"lead: {statistic}"
        if lead in array.dims:
            array.attrs |= _dynamical_periods(dataset, array, dataset[lead]).to_attributes()
    return dataset, []


def _dynamical_periods(dataset: xr.Dataset, array: xr.DataArray, leads: xr.DataArray) -> Periods:
    ends = (as_durations(leads) / _HOUR).to_numpy()
    is_noaa = str(dataset.attrs.get("dataset_id")).startswith(_NOAA_DATASETS)
    if is_noaa and "since the previous" not in str(array.attrs.get("comment")):
        begins = _NOAA_BUCKET_HOURS * (np.ceil(ends / _NOAA_BUCKET_HOURS) - 1)
    else:
        begins = np.append(ends[0], ends[:-1])
    periods = map(LeadPeriod, begins.tolist(), ends.tolist())
    return Periods({period.end: period for period in periods if 0 <= period.begin < period.end})
