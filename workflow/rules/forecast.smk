# Forecasts from the cycle.


use rule step as ensemble_forecast with:
    """Forecast every member from the cycle's analyses."""
    input:
        cycle=made_by("cycle"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("ensemble_forecast"),


use rule step as latest_forecast with:
    """On real reports, forecast from the newest analysis."""
    input:
        cycle=made_by("cycle"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("latest_forecast"),
