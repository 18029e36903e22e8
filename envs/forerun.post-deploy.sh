#!/bin/sh
# Snakemake runs this in the checkout, once it has made the conda environment of forerun.yaml.
set -e
python -m pip install --requirement envs/requirements.txt
python -m pip install --no-deps --no-build-isolation --editable .
