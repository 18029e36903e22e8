"""The two routes from fresh observations to a better forecast: a rerun, and a preemptive update."""
