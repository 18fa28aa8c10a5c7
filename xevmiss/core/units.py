"""Convert between the usual units of temperature, rain, wind, flow and pressure.

Models and observations seldom share their units, or spell them alike. This knows a few dozen
spellings, and guesses at no other: a depth is never taken for a rate.
"""

import re
from typing import NamedTuple

FOOT = 0.3048


class Conversion(NamedTuple):
    """A value becomes `factor * value + offset`, and a difference `factor * difference`."""

    factor: float = 1.0
    offset: float = 0.0


# For each quantity, the spellings of a unit and its conversion to the SI unit. A kilogram of water
# on a square metre is a millimetre deep.
KNOWN_UNITS = {
    "temperature": {
        "k kelvin degk": Conversion(),
        "c celsius degc degcelsius": Conversion(1.0, 273.15),
        "f fahrenheit degf degfahrenheit": Conversion(5 / 9, 459.67 * 5 / 9),
    },
    "length": {
        "m metre metres meter meters": Conversion(),
        "cm": Conversion(0.01),
        "mm kg/m2": Conversion(0.001),
        "in inch inches": Conversion(FOOT / 12),
        "ft feet": Conversion(FOOT),
    },
    "speed": {
        "m/s": Conversion(),
        "km/h": Conversion(1 / 3.6),
        "knot knots kt": Conversion(1852 / 3600),
        "mph": Conversion(5280 * FOOT / 3600),
        "mm/s kg/m2/s": Conversion(0.001),
        "mm/h mm/hr mm/hour": Conversion(0.001 / 3600),
        "mm/d mm/day kg/m2/d kg/m2/day": Conversion(0.001 / 86_400),
        "m/d m/day": Conversion(1 / 86_400),
    },
    "flow": {"m3/s": Conversion(), "l/s": Conversion(0.001), "ft3/s cfs": Conversion(FOOT**3)},
    "pressure": {"pa": Conversion(), "hpa mbar": Conversion(100.0), "kpa": Conversion(1000.0)},
}


def find_conversion(units: str, wanted: str) -> Conversion | None:
    """How to turn `units` into `wanted`, or None if that is not known."""
    spellings = _respell(units), _respell(wanted)
    if spellings[0] == spellings[1]:
        return Conversion()
    for known in KNOWN_UNITS.values():
        to_si = {name: each for names, each in known.items() for name in names.split()}
        if all(spelling in to_si for spelling in spellings):
            own, other = (to_si[spelling] for spelling in spellings)
            return Conversion(own.factor / other.factor, (own.offset - other.offset) / other.factor)
    return None


def _respell(units: str) -> str:
    """Such as "kg/m2/s" for "kg m**-2 s**-1", and "degc" for "°C" or "degrees_C"."""
    text = re.sub(r"\*\*|\^", "", units.strip().lower()).replace("²", "2").replace("³", "3")
    text = re.sub(r"(°|deg(rees?)?)[ _]?", "deg", text)
    text = re.sub(r"[ .]([a-z]+)-(\d)", r"/\1\2", text)
    return re.sub(r"(?<=[a-z])1\b|\s", "", text)
