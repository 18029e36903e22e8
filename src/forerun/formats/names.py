"""How names in users' files are compared."""

import re
import unicodedata
from math import isfinite

# What a spreadsheet may make of a station's number: 10,637 or 7.25300948E+10 or 4177.0.
_GROUPED_DIGITS = re.compile(r"\d{1,3}([,. ']\d{3})+")
_WITH_EXPONENT = re.compile(r"\d\.\d+e\+?\d\d?")
_WHOLE_NUMBER = re.compile(r"(?P<digits>\d{1,30})([.,]0*)?")
# In a name, about 10 m is enough to tell sites apart.
_NAME_DECIMALS = 4


def name_key(name: object) -> str:
    """Return a name without its case, spaces and punctuation: ``Valid Time`` gives ``validtime``."""
    folded = unicodedata.normalize("NFKC", str(name)).casefold()
    return "".join(letter for letter in folded if letter.isalnum())


def single_spaced(text: object) -> str:
    """Return a text with one space between its words, and none around them."""
    return " ".join(str(text).split())


def station_key(station: object) -> str:
    """Return a station's name as it is compared: ``04177``, ``4177`` and ``4177.0`` are one station."""
    text = station.decode(errors="replace") if isinstance(station, bytes) else str(station)
    text = unicodedata.normalize("NFKC", text).replace("\0", "")  # NetCDF pads its texts with zeros.
    text = single_spaced(text.casefold())
    if _GROUPED_DIGITS.fullmatch(text):
        text = re.sub(r"\D", "", text)
    if _WITH_EXPONENT.fullmatch(text) and float(text).is_integer():
        text = str(int(float(text)))
    number = _WHOLE_NUMBER.fullmatch(text)
    return str(int(number["digits"])) if number else text


def position_name(lat: float, lon: float) -> str:
    """Return what to call a place without a name, such as ``52.5N 1.25W``; nothing if it has no position."""
    lon = (lon + 180) % 360 - 180
    if not isfinite(lat + lon):
        return ""
    north_south = "S" if lat < 0 else "N"
    east_west = "W" if lon < 0 else "E"
    return f"{_degrees(lat)}{north_south} {_degrees(lon)}{east_west}"


def _degrees(angle: float) -> str:
    return f"{round(abs(angle), _NAME_DECIMALS):.10g}"
