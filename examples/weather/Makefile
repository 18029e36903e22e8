# `make REANALYSIS=FILE` writes results/weather/report.html, and with REPORTS=TABLE results/reports/report.html too.
CORES ?= 2
CHECKOUT ?= ../..
BIN ?= $(CHECKOUT)/.venv/bin

.PHONY: run
run: $(BIN)/snakemake
	$(if $(REANALYSIS)$(wildcard reanalysis.nc),,$(error Name a reanalysis: make REANALYSIS=/path/to/file.nc))
	$(call link,$(REANALYSIS),reanalysis.nc,emulator.npz)
	$(call link,$(REPORTS),reports.csv)
	$(MAKE) --no-print-directory emulator.npz
	$(BIN)/snakemake --snakefile $(CHECKOUT)/Snakefile --cores $(CORES) --rerun-incomplete \
		results/weather/report.html $(if $(REPORTS),results/reports/report.html)

emulator.npz: fit.py reanalysis.nc config/studies/weather.yaml
	$(BIN)/python fit.py

$(BIN)/snakemake:
	$(MAKE) -C $(CHECKOUT) install

# Point a name at a file. If that is a change, remove what was made from the old one.
link = $(if $1,@ls "$1" >/dev/null && { test "$1" -ef $2 || { ln -sfn "$1" $2 && rm -f $3; }; })
