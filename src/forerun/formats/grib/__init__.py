"""GRIB 1 and 2, through ecCodes.

To read, ``index`` lists the fields in a file's ``messages``, with their ``time_ranges`` and the
``positions`` of their grids, and ``variables`` sorts the fields of all files into variables. To write,
``grid_templates`` defines a grid and ``writing`` makes messages on it. The WMO's numbers are in ``codes``.
"""
