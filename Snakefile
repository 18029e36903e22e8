# Forerun's workflow. `snakemake --cores N` runs the studies that config/config.yaml lists.

from snakemake.utils import min_version

min_version("9.24")


configfile: "config/config.yaml"


include: "workflow/rules/common.smk"
include: "workflow/rules/nature.smk"
include: "workflow/rules/cycle.smk"
include: "workflow/rules/forecast.smk"
include: "workflow/rules/preemptive.smk"
include: "workflow/rules/mos.smk"
include: "workflow/rules/targeting.smk"
include: "workflow/rules/sensitivity.smk"
include: "workflow/rules/real.smk"
include: "workflow/rules/verification.smk"


for extension in sorted(Path("extensions").resolve().glob("[!._]*.smk")):

    include: extension


rule all:
    """Every store and the report of each listed study."""
    default_target: True
    input:
        studies.everything,
