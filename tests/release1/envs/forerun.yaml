# An environment for every rule, for `snakemake --software-deployment-method conda` in a checkout of Forerun.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
