"""What the name of a column says: its part in a date, and its units."""

import re
import unicodedata

_ROLES = {
    "date": "date dates datetime timestamp date/time date_time time_stamp valid_time datum fecha "
    "data dato yyyymmdd yyyy-mm-dd obs_date ob_date mess_datum",
    "year": "year years yr yyyy yy année annee jahr año anno ano jaar år rok vuosi",
    "month": "month mon mo mnth mth mois monat mes mês mese maand månad måned",
    "day": "day dd dy jour tag día dia giorno dag",
    "day_of_year": "doy yday day_of_year dayofyear",
    "hour": "time hour hr hh hhmm hh:mm heure stunde uhrzeit zeit hora tid tijd uur ora",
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
_UNITS = re.compile(rf"(?:0\.0*1 )?{_SYMBOL}(?:[ ./]{_SYMBOL}){{0,3}}")
_UNIT_WORDS = {
    "mm": "millimetres|millimeters|millimetre|millimeter",
    "cm": "centimetres|centimeters|centimetre|centimeter",
    "m": "metres|meters|metre|meter",
    "ft": "feet",
    "m/s": "metres per second|meters per second|meter per second|meter per sekund",
    "m3/s": "cumecs",
    "ft3/s": "cfs",
    "degC": "celsius|degree c|degrees c|deg c|degree celsius|degrees celsius",
    "hPa": "hectopascal|hektopascal",
}
_SYMBOLS = {word: symbol for symbol, words in _UNIT_WORDS.items() for word in words.split("|")}
_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz mrt maa|apr avr abr|may mai mei mag maj|jun jui giu|jul jui lug|"
    "aug aou ago|sep set|oct okt out ott|nov|dec dez dic des"
)


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def bare_name(name: str) -> str:
    """The name in lower case, without what it has in brackets at its end."""
    return folded(_BRACKETED.sub("", name))


def time_role(name: str) -> str | None:
    return ROLES.get(re.sub(r"_(utc|gmt|lst|local)$", "", bare_name(name).replace(" ", "_")))


def hints_at_time(name: str) -> bool:
    """Whether a name that has no role could still be that of the dates, as Obs_time could."""
    return bool(re.search(r"dat[aeu]|time|zeit|fecha|stamp|period|when|year|_dt$", folded(name)))


def month_named(name: str, month: int) -> bool:
    """Whether this is the name of a month, from 0, in one of the languages of western Europe."""
    letters = unicodedata.normalize("NFD", bare_name(name)).encode("ascii", "ignore").decode()
    return letters.rstrip(".").isalpha() and letters[:3] in _MONTH_NAMES.split("|")[month].split()


def plain_name(name: str) -> str:
    """The name in lower case, without units, and with underscores between its words."""
    return re.sub(r"[ .-]+", "_", bare_name(name))


def units_in(text: str) -> str | None:
    """The units in brackets at the end of a header."""
    bracketed = _BRACKETED.search(text)
    return as_units(bracketed[1]) if bracketed else None


def as_units(text: str) -> str | None:
    text = text.strip("()[] ")
    return text if _UNITS.fullmatch(text) else _SYMBOLS.get(text.lower())
