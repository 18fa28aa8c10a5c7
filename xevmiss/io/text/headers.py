"""What the name of a column says: its part in a date, and its units."""

import re
import unicodedata

_ROLES = {
    "date": "date dates datetime timestamp date/time date_time time_stamp valid_time datum fecha",
    "year": "year years yr yyyy yy année annee jahr año anno ano jaar",
    "month": "month mon mo mois monat mes mese maand",
    "day": "day dd dy jour tag día dia giorno dag",
    "day_of_year": "doy yday day_of_year dayofyear",
    "hour": "time hour hr hh hhmm heure stunde uhrzeit zeit hora",
    "minute": "minute",
    "second": "second",
}
ROLES = {name: role for role, names in _ROLES.items() for name in names.split()}

_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
# A list, since brackets hold much else: "Longitude (x)", "Amos (QC)", "Rain (corrected)".
# "days" and the like are not on it, because xarray would decode such values as durations.
_SYMBOL = (
    r"(?:[kcm]?m|in|inch|inches|ft|s|h|hr|d|day|K|°[CF]|deg_?[CF]|[hk]?Pa|mbar|[kmuµμ]?g|[kM]?[WJ]"
    r"|[lL]|pp[mb]|%|knots?)(?:\^?-?[1-3]|[²³])?"
)
_UNITS = re.compile(rf"{_SYMBOL}(?:[ ./]{_SYMBOL}){{0,3}}")


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def bare_name(name: str) -> str:
    """The name in lower case, without what it has in brackets at its end."""
    return folded(_BRACKETED.sub("", name))


def time_role(name: str) -> str | None:
    return ROLES.get(bare_name(name).replace(" ", "_"))


def units_in(text: str) -> str | None:
    """The units in brackets at the end of a header."""
    bracketed = _BRACKETED.search(text)
    return as_units(bracketed[1]) if bracketed else None


def as_units(text: str) -> str | None:
    text = text.strip("()[] ")
    return text if _UNITS.fullmatch(text) else None
