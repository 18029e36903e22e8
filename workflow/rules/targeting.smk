# Where to observe.


use rule step as target with:
    """Place sondes by the ensemble forecast, observe the truth there, assimilate and forecast."""
    input:
        forecasts=made_by("ensemble_forecast"),
        cycle=made_by("cycle"),
        truth=made_by("nature_run", "read_truth"),
        climate=made_by("climatology"),
        static=made_by("static_covariance"),
        model_error=made_by("model_error"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("target"),
