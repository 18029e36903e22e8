"""A live study, whose cycle follows the reports as they arrive. docs/live.md describes its behaviour.

It is a simulated study's cycle between two halves of a real study. ``progress`` takes the tables into a real
study's catalogue, and finds how far they and the forcing let the cycle go. The cycle reads its reports from
there, by a step in ``steps``. ``handover`` takes its forecasts to ``latest.nc``, if wanted through a real
study's jobs in ``chain``. ``pruning`` deletes what ``keep`` lets go, and ``stage`` plans it all.
"""
