"""Quality control of real reports, on plain arrays. Training, updates, scores and cycles all use these.

    series       judges each station's series, with no forecast. It calls on:
      own_past     stuck values and spikes
      monitoring   jumps, drift, lasting offsets, another unit and a wrong clock
    consistency  judges one start's innovations by those of the neighbours
    background   judges a report by its forecast alone

``sensors`` has what the checks know of an instrument, and ``witnesses`` finds a station's neighbours.
"""

from forerun.observing.quality.background import DEVIATIONS_PER_MEDIAN, GROSS_ERROR, background_check

__all__ = ["DEVIATIONS_PER_MEDIAN", "GROSS_ERROR", "background_check"]
