# Forecasts from the cycle, and the two routes from fresh observations to a better one.


use rule nature_run as ensemble_forecast with:
    output:
        **stored("ensemble_forecast"),


use rule nature_run as analysis with:
    output:
        **stored("analysis"),


use rule nature_run as preemptive_update with:
    output:
        **stored("preemptive_update"),


use rule nature_run as time_routes with:
    output:
        **stored("time_routes"),


use rule nature_run as learn_update with:
    output:
        **stored("learn_update"),


use rule nature_run as learn_rerun with:
    output:
        **stored("learn_rerun"),
