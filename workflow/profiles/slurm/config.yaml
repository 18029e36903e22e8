# snakemake --profile workflow/profiles/slurm
# Each job asks for the memory, time and threads of its size, and for more memory and time at each retry.
executor: slurm
jobs: 100
retries: 2
keep-going: true
rerun-incomplete: true
latency-wait: 60
# squeue works whether or not the cluster keeps accounts; sacct needs them.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 5
# Name your account and partition if the cluster's defaults will not do:
# default-resources:
#   slurm_account: my_account
#   slurm_partition: short
