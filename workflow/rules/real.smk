# A real study: a user's own ensemble and observations. Planning lists the files that have arrived in
# results/STUDY/arrivals, and a job reads the observations of its own hours from there.


use rule step as ingest with:
    """Copy a block of starts, or all observations, from the files that have arrived into a store."""
    input:
        # A live study makes its own.
        forecasts=made_by("ensemble_forecast", "latest_forecast"),
    output:
        **stored("ingest"),


use rule step as train_ensemble_mos with:
    """Learn MOS from the forecasts and observations until the split."""
    input:
        forecasts=made_by("ingest"),
    output:
        **stored("train_ensemble_mos"),


use rule step as calibrate with:
    """Apply MOS to a block of starts."""
    input:
        forecasts=made_by("ingest"),
        mos=made_by("train_ensemble_mos"),
    output:
        **stored("calibrate"),


use rule step as train_update with:
    """Learn the update from the same days."""
    input:
        forecasts=made_by("ingest"),
        mos=made_by("train_ensemble_mos"),
    output:
        **stored("train_update"),


use rule step as update_ensemble with:
    """Update each start of a calibrated block with its early observations."""
    input:
        forecasts=made_by("calibrate"),
        learned=made_by("train_update"),
    output:
        **stored("update_ensemble"),


use rule step as verify_ensemble with:
    """Set the raw, calibrated and updated forecasts against the observations after the split."""
    input:
        raw=made_by("ingest"),
        calibrated=made_by("calibrate"),
        updated=made_by("update_ensemble"),
    output:
        **stored("verify_ensemble"),


use rule step as latest with:
    """Hand on the newest start, updated with what has been observed, and say what was used and rejected."""
    input:
        forecasts=made_by("calibrate", "latest_forecast"),
        learned=made_by("train_update"),
        analysis=made_by("cycle", "read_observations"),
    output:
        # The last forecast stays in place until the new one is whole.
        update("results/{study}/{step,latest}.nc"),
        update("results/{study}/{step,latest}.json"),
    log:
        "results/{study}/logs/{step}.log",


use rule step as latest_page with:
    """Show the newest forecast on a page."""
    input:
        forecast="results/{study}/latest.nc",
        account="results/{study}/latest.json",
        before=studies.read_by("latest_page"),
    output:
        update("results/{study}/latest.html"),
    log:
        "results/{study}/logs/latest_page.log",
