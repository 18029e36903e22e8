# A real study: a user's own ensemble and observations.


use rule step as ingest with:
    """Copy the forecasts, or the observations, that the study file names into a store."""
    output:
        **stored("ingest"),


use rule step as train_ensemble_mos with:
    """Learn MOS from the forecasts and observations until the split."""
    input:
        data=made_by("ingest"),
    output:
        **stored("train_ensemble_mos"),


use rule step as calibrate with:
    """Apply MOS to every start."""
    input:
        forecasts=made_by("ingest"),
        mos=made_by("train_ensemble_mos"),
    output:
        **stored("calibrate"),


use rule step as train_update with:
    """Learn the update from the same days."""
    input:
        data=made_by("ingest"),
        mos=made_by("train_ensemble_mos"),
    output:
        **stored("train_update"),


use rule step as update_ensemble with:
    """Update every calibrated start with its early observations."""
    input:
        forecasts=made_by("calibrate"),
        observations=made_by("ingest"),
        learned=made_by("train_update"),
    output:
        **stored("update_ensemble"),


use rule step as verify_ensemble with:
    """Set the raw, calibrated and updated forecasts against the observations after the split."""
    input:
        data=made_by("ingest"),
        calibrated=made_by("calibrate"),
        updated=made_by("update_ensemble"),
    output:
        **stored("verify_ensemble"),
