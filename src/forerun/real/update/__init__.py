"""The update of a user's ensemble: ``train`` it, keep it (``stored``) and ``apply`` it.

In ``apply``, observations become each start's ``evidence`` by way of ``quality_control``. ``gathering`` gives
that to each ``variable``, and ``solve`` makes its update. ``at_stations`` adds the regression at sites, from
each variable's ``series``, and ``members`` moves the forecast.

A start's *evidence* is its observations, with the ensemble at their times and places. Its *cut-off* is the
lead up to which observations are used, which the user gives as ``after``.
"""
