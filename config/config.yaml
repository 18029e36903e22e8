# The studies that `snakemake --cores N` runs. Each is a file in config/studies/.
studies:
  - preemptive
  - mos
