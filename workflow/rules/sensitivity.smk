# What an analysis or an observation did to a forecast.


use rule step as sensitivity with:
    """Correct an old analysis by its forecast's error, and forecast from both."""
    input:
        cycle=made_by("cycle"),
        climate=made_by("climatology"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("sensitivity"),


use rule step as sensitivity_examples with:
    """Follow a few such corrections step by step."""
    input:
        cycle=made_by("cycle"),
        climate=made_by("climatology"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("sensitivity_examples"),


use rule step as time_cycles with:
    """Time the iterated cycle beside the plain one, on the first days."""
    input:
        tuning=made_by("cycle"),
        observations=made_by("simulate_observations", "read_observations"),
        truth=made_by("nature_run", "read_truth"),
        climate=made_by("climatology"),
        static=made_by("static_covariance"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("time_cycles"),


use rule step as observation_impact with:
    """Share the change of a forecast's error among the observations."""
    input:
        cycle=made_by("cycle"),
        forecasts=made_by("ensemble_forecast"),
        observations=made_by("simulate_observations", "read_observations"),
        climate=made_by("climatology"),
        static=made_by("static_covariance"),
        model_error=made_by("model_error"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("observation_impact"),
