"""The programs and archives whose files are put in the words of CF before they are read.

To add one, write a function that tells its datasets and one that translates them, and list both here.
``wgrib2.py`` is a short example.
"""

from collections.abc import Callable
from typing import NamedTuple

import xarray as xr

from forerun.formats.gridded.cloud_archives import from_cloud_archive, is_cloud_archive
from forerun.formats.gridded.wgrib2 import from_wgrib2, is_wgrib2
from forerun.formats.gridded.wrf import from_wrf, is_wrf


class Translation(NamedTuple):
    """One provider's conventions.

    Attributes:
        applies: Says whether a dataset has them.
        translate: Returns a copy that states them as CF does, and remarks for the user.
    """

    applies: Callable[[xr.Dataset], bool]
    translate: Callable[[xr.Dataset], tuple[xr.Dataset, list[str]]]


TRANSLATIONS = [
    Translation(is_wrf, from_wrf),
    Translation(is_wgrib2, from_wgrib2),
    Translation(is_cloud_archive, from_cloud_archive),
]


def translated(dataset: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Return a dataset of forecasts in the words of CF, and remarks on what was done."""
    remarks = []
    for translation in TRANSLATIONS:
        if translation.applies(dataset):
            dataset, own = translation.translate(dataset)
            remarks += own
    return dataset, remarks
