# A real study: a user's own ensemble and observations.


use rule nature_run as ingest with:
    output:
        **stored("ingest"),


use rule nature_run as train_ensemble_mos with:
    output:
        **stored("train_ensemble_mos"),


use rule nature_run as calibrate with:
    output:
        **stored("calibrate"),


use rule nature_run as train_update with:
    output:
        **stored("train_update"),


use rule nature_run as update_ensemble with:
    output:
        **stored("update_ensemble"),


use rule nature_run as verify_ensemble with:
    output:
        **stored("verify_ensemble"),
