"""How names in users' files are compared."""

import re
import unicodedata

_GROUPED_DIGITS = re.compile(r"\d{1,3}([,. ']\d{3})+")


def name_key(name: object) -> str:
    """Return a name without its case, spaces and punctuation: ``Valid Time`` is ``valid_time``."""
    return "".join(
        letter for letter in unicodedata.normalize("NFKC", str(name)).casefold() if letter.isalnum()
    )


def station_key(station: object) -> str:
    """Return a station's name as it is compared: ``04177``, ``4177`` and ``4177.0`` are one station."""
    text = station.decode(errors="replace") if isinstance(station, bytes) else str(station)
    text = " ".join(unicodedata.normalize("NFKC", text).replace("\0", "").casefold().split())
    if _GROUPED_DIGITS.fullmatch(text):
        text = re.sub(r"\D", "", text)
    if re.fullmatch(r"\d\.\d+e\+?\d\d?", text) and float(text).is_integer():
        text = str(int(float(text)))
    whole = re.fullmatch(r"(\d{1,30})([.,]0*)?", text)
    return str(int(whole[1])) if whole else text
