# Your own ensemble and observations: how much do MOS and a preemptive update gain?
#
#   snakemake --cores 2 results/real/report.html
#
# Only the two paths are needed. To try it without data, make them first: forerun sample data
# `forerun inspect FILE` shows what is understood of a file.

# GRIB, NetCDF or Zarr: a path, a glob such as "archive/*.grib", or a list. Paths count from the workspace.
forecasts: data/forecasts.nc
# CSV, TSV, xlsx or NetCDF, long or wide.
observations: data/observations.csv

# The variables to study. By default all.
# variables: [t2m]

# Training reads nothing observed after this time (UTC), and the starts from then on are scored.
# By default the last third of the starts is scored.
# train_until: 2024-01-27

# update:
#   after: 12h                      # use what was observed up to this lead; by default the first lead
#   # The rest is learned unless you set it.
#   radius: 800km                   # where the ensemble's taper in space reaches zero
#   time_radius: 48h                # and in time
#   ensemble_weight: 0.5            # 1 is the ensemble's covariance alone, 0 that of past errors
#   damping: 0.8                    # multiplies every increment
#   observation_error: {t2m: 0.5}   # in the forecast's units

# What the table does not say by itself.
# table:
#   columns: {time: MESS_DATUM, ws10: F}
#   units: {ws10: m/s}
#   time_format: day-first
#   timezone: Europe/Berlin
#   missing: [-99]

# report:
#   title: 2 m temperature at our stations
#   credit: Whose data these are.
