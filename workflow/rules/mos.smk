# MOS and forecast 4D-Var. A study may repeat train_mos and forecast_4dvar for several rounds.


use rule step as train_mos with:
    """Regress the training days' analyses on their forecasts."""
    input:
        cycle=made_by("cycle"),
        forecasts=made_by("ensemble_forecast"),
        fitted=made_by("forecast_4dvar"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("train_mos"),


use rule step as forecast_4dvar with:
    """Forecast anew from the first states that best fit the MOS forecasts."""
    input:
        mos=made_by("train_mos"),
        forecasts=made_by("ensemble_forecast"),
        fitted=made_by("forecast_4dvar"),
        tuning=made_by("cycle"),
        climate=made_by("climatology"),
        static=made_by("static_covariance"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("forecast_4dvar"),


use rule step as apply_mos with:
    """Correct the scored days' forecasts."""
    input:
        mos=made_by("train_mos"),
        forecasts=made_by("ensemble_forecast"),
        fitted=made_by("forecast_4dvar"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("apply_mos"),
