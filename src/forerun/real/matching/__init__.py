"""From a table of observations to values that can stand beside a forecast.

``columns`` finds each variable's rows, and ``rows.match`` makes them a ``Matched``. On the way it calls on
``report_times``, ``units``, ``amounts`` ``exclusions``, ``quality`` and ``series_checks``, and records
``rejections``. ``pairs`` and ``archive`` then lay the observations out by start and lead, and ``used`` tells
which ones an earlier update has taken in.
"""
