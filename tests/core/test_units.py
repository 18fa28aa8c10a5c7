import pint
import pytest

from xevmiss.core.units import find_conversion


@pytest.mark.parametrize(
    ("units", "wanted", "in_pint"),
    [
        ("K", "°C", ("K", "degC")),
        ("degrees_F", "Celsius", ("degF", "degC")),
        ("degC", "deg F", ("degC", "degF")),
        ("kg m-2 s-1", "mm/day", ("mm/s", "mm/day")),
        ("kg m**-2", "inch", ("mm", "inch")),
        ("mm d-1", "mm h^-1", ("mm/day", "mm/hour")),
        ("knots", "m s-1", ("knot", "m/s")),
        ("mph", "km h-1", ("mph", "km/hour")),
        ("cfs", "m³/s", ("ft**3/s", "m**3/s")),
        ("hPa", "Pa", ("hPa", "Pa")),
        ("ug m-3", "ug/m3", ("ug", "ug")),
    ],
)
def test_conversions_agree_with_pint(units, wanted, in_pint):
    factor, offset = find_conversion(units, wanted)
    right = pint.get_application_registry().Quantity(7.0, in_pint[0]).to(in_pint[1]).magnitude
    assert 7 * factor + offset == pytest.approx(right)


@pytest.mark.parametrize(
    "pair", [("mm", "mm/day"), ("K", "mm"), ("ppb", "ug m-3"), ("0.1 mm", "mm")]
)
def test_nothing_is_guessed(pair):
    assert find_conversion(*pair) is None
