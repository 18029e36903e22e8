# Scores and the report.


use rule step as verify with:
    """Set every method's forecasts against the truth, and keep a few sums a case."""
    input:
        truth=made_by("nature_run", "read_truth"),
        withheld=made_by("simulate_observations", "read_observations"),
        cycle=made_by("cycle"),
        forecasts=made_by("ensemble_forecast"),
        reruns=made_by("analysis"),
        updates=made_by("preemptive_update"),
        corrected=made_by("apply_mos", "forecast_4dvar", "sensitivity"),
        targeted=made_by("target"),
        added=made_by(extensions=True),
        climate=made_by("climatology"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("verify"),


use rule step as manifest with:
    """List a study's settings and stores."""
    input:
        study=ancient("config/studies/{study}.yaml"),
    output:
        "results/{study}/study.json",
    log:
        "results/{study}/logs/manifest.log",


use rule step as summarize with:
    """Turn the sums into scores, paired differences and timings, with intervals."""
    input:
        cases=made_by("verify", "verify_ensemble"),
        timings=made_by("time_routes", "time_cycles"),
        manifest="results/{study}/study.json",
    output:
        "results/{study}/scores.csv",
        "results/{study}/comparisons.csv",
        "results/{study}/timings.csv",
    log:
        "results/{study}/logs/summarize.log",


use rule step as report with:
    """Write one page with the findings, tables and figures."""
    input:
        tables=rules.summarize.output,
        stores=made_by(),
        manifest="results/{study}/study.json",
    output:
        report("results/{study}/report.html", category="Studies", labels={"study": "{study}"}),
    log:
        "results/{study}/logs/report.log",
