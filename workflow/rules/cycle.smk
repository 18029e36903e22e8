# The cycle, and what is made again from its restart states.


use rule step as static_covariance with:
    """Cycle 3D-Var on the training days, and keep its errors for a spectral covariance."""
    input:
        truth=made_by("nature_run", "read_truth"),
        observations=made_by("simulate_observations", "read_observations"),
        climate=made_by("climatology"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("static_covariance"),
    priority: 1


use rule step as cycle with:
    """Forecast and analyse in turn. Only the first block reads the truth, to start near it."""
    input:
        previous=made_by("cycle"),
        pieces=made_by("assimilate"),
        observations=made_by("simulate_observations", "read_observations"),
        truth=made_by("nature_run", "read_truth"),
        climate=made_by("climatology"),
        static=made_by("static_covariance"),
        model_error=made_by("model_error"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("cycle"),
    # The chain is serial, so everything else should fill the cores that it leaves.
    priority: 1


use rule step as forecast_members with:
    """With members_per_job, forecast a few members for one cycle."""
    input:
        previous=made_by("cycle", "assimilate"),
        observations=made_by("simulate_observations", "read_observations"),
        truth=made_by("nature_run", "read_truth"),
        climate=made_by("climatology"),
        static=made_by("static_covariance"),
        model_error=made_by("model_error"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("forecast_members"),
    priority: 1


use rule step as assimilate with:
    """Analyse those forecasts. The rule cycle then only joins its cycles."""
    input:
        members=made_by("forecast_members"),
        previous=made_by("cycle", "assimilate"),
        observations=made_by("simulate_observations", "read_observations"),
        truth=made_by("nature_run", "read_truth"),
        climate=made_by("climatology"),
        static=made_by("static_covariance"),
        model_error=made_by("model_error"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("assimilate"),
    priority: 1


use rule step as single_observation with:
    """Cycle up to a day, and there assimilate one observation alone."""
    input:
        previous=made_by("cycle"),
        observations=made_by("simulate_observations", "read_observations"),
        truth=made_by("nature_run", "read_truth"),
        climate=made_by("climatology"),
        static=made_by("static_covariance"),
        model_error=made_by("model_error"),
        forcing=made_by("estimate_forcing"),
    output:
        **stored("single_observation"),


use rule step as rerun_day with:
    """Make one day of every step again, and compare it with the original."""
    input:
        stores=made_by(),
        manifest="results/{study}/study.json",
    output:
        directory("results/{study}/days/{day}.zarr"),
    log:
        "results/{study}/logs/rerun_day/{day}.log",
