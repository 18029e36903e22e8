"""Whether forecasts and observations belong together as they were read.

Nearly every misreading shows in the pairs of a forecast and its observation. ``sample`` forms some of
them, before any quality control. Each check then tries other readings of the same files:

    markers    a number that stands for "missing"
    totals     running totals taken for each period's amount
    positions  mirrored or exchanged latitudes and longitudes
    times      a shift of the reports' times
    columns    two variables exchanged
    units      a factor or an offset
    stations   stations mixed up
    winds      turned or mirrored
    agreement  none of these, and yet the two do not fit

``evidence`` says when another reading fits *clearly* better, and ``diagnose`` runs the checks in turn.
"""
