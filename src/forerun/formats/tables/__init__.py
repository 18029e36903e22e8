"""Tables as people and weather services write them: text, workbooks and BUFR.

A file of observations passes through these modules in turn:

1. ``cells`` finds its table and returns the cells as texts, with ``text``, ``workbooks``, ``header_row`` and
   ``bodies``.
2. ``providers`` and ``stated`` add what a weather service's layout and the ``titles`` above the header tell.
3. ``roles`` says which of the columns is the time, the station or the position.
4. ``tidy`` reads them into an ``ObservationTable``: the times with ``spans``, ``time_columns`` and
   ``row_zones``, the other ``coordinates`` with ``degrees``, and the ``values`` of the ``variables`` with
   ``numbers``, ``codes`` and ``flags``. ``unused`` names what is left.
5. ``merging`` joins the tables of several files.

``bufr`` and ``datasets`` make frames of other kinds of file. ``ensembles`` reads tables of forecasts, with
``forecast_axes`` and ``members``; and ``places`` tables without times.
"""
