"""The regression at sites, which predicts the error that MOS will make from all that a site's record shows.

It widens rapid adjustment of forecast trajectories (RAFT), a regression of a forecast's later errors on its
earlier ones. The ``predictors`` are read from each variable's ``series``. A ``ridge`` for each gap gives the
mean, and ``trees`` refine it and predict the spread. ``regression`` joins them, ``training`` fits them, and
``members`` lays the result over an ensemble. By ``carrying``, places without a report share in its gain.

A *gap* is the time from a site's newest report to the lead that is forecast.
"""
