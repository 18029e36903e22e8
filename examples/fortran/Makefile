# It needs gfortran and NetCDF's Fortran library (on Debian, libnetcdff-dev), and Forerun's environment.
PYTHON ?= python

all: lorenz96 initial.nc

lorenz96: lorenz96.f90
	gfortran -O2 -ffp-contract=off $< -o $@ $$(nf-config --fflags --flibs)

initial.nc: twin.py
	$(PYTHON) -c "import twin; twin.initial_state(None).to_netcdf('$@', format='NETCDF3_CLASSIC')"
