# The truth, and what is drawn from it.


use rule step as nature_run with:
    """Run the model that stands for the truth, a block after the one before it."""
    input:
        previous=made_by("nature_run"),
    output:
        **stored("nature_run"),


use rule step as read_truth with:
    """Or take a recorded truth, on the model's grid and in its units."""
    output:
        **stored("read_truth"),


use rule step as estimate_forcing with:
    """Average what a two-scale truth's fast variables do to the slow ones, in a free run."""
    output:
        **stored("estimate_forcing"),


use rule step as climatology with:
    """Sample a free run, for the first ensemble and for climatological covariances."""
    input:
        forcing=made_by("estimate_forcing"),
    output:
        **stored("climatology"),


use rule step as simulate_observations with:
    """Observe the truth at every cycle, with errors."""
    input:
        truth=made_by("nature_run", "read_truth"),
    output:
        **stored("simulate_observations"),


use rule step as read_observations with:
    """Or take a table of real observations, and check them against the model's grid and climate."""
    input:
        climate=made_by("climatology"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("read_observations"),


use rule step as model_error with:
    """Forecast from the truth of the training days, and keep the errors."""
    input:
        truth=made_by("nature_run", "read_truth"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("model_error"),
