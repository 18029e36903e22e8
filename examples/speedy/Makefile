# `make` installs Forerun and SPEEDY into .venv here (1.4 GB), and writes results/speedy/report.html.
PYTHON ?= python3
CORES ?= 2
CHECKOUT ?= ../..

.PHONY: run
run: .venv/installed
	.venv/bin/snakemake --snakefile $(CHECKOUT)/Snakefile --cores $(CORES) --rerun-incomplete

.venv/installed: requirements.txt $(CHECKOUT)/envs/requirements.txt
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --constraint $(CHECKOUT)/envs/requirements.txt \
		--requirement requirements.txt --editable $(CHECKOUT)
	touch $@
