# Where to observe, and what an analysis or an observation did to a forecast.


use rule nature_run as target with:
    output:
        **stored("target"),


use rule nature_run as sensitivity with:
    output:
        **stored("sensitivity"),


use rule nature_run as sensitivity_examples with:
    output:
        **stored("sensitivity_examples"),


use rule nature_run as observation_impact with:
    output:
        **stored("observation_impact"),


use rule nature_run as time_cycles with:
    output:
        **stored("time_cycles"),
