"""Users' files, in and out: GRIB, NetCDF and tables."""
