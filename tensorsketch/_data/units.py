"""Tell whether two spellings are of one unit. No value is converted."""

import re

from .labels import plain_attributes

_SPELLINGS = {
    **dict.fromkeys(["kelvin", "kelvins", "degk", "degree_k", "degrees_k", "°k"], "K"),
    **dict.fromkeys(["celsius", "degree_celsius", "degrees_celsius", "degc", "deg_c"], "degC"),
    **dict.fromkeys(["degree_c", "degrees_c", "°c"], "degC"),
    **dict.fromkeys(["meter", "meters", "metre", "metres"], "m"),
    **dict.fromkeys(["second", "seconds", "sec"], "s"),
    **dict.fromkeys(["degree_north", "degrees_n", "degree_n", "degreen"], "degrees_north"),
    **dict.fromkeys(["degree_east", "degrees_e", "degree_e", "degreee"], "degrees_east"),
    **dict.fromkeys(["mb", "mbar", "millibar", "millibars"], "hPa"),
    **{"pascal": "Pa", "percent": "%"},
}


def plain_units(units: object) -> tuple[tuple[str, int], ...]:
    """Return units as their factors and powers, so that spellings of one unit are equal.

    >>> plain_units("kg/m^2/s") == plain_units("kg m**-2 s-1") != plain_units("g m-2 s-1")
    True
    """
    text = str(plain_attributes({"": units})[""]).replace("**", "").replace("^", "")
    if "(" in text:
        return ((text, 1),)
    factors = []
    for divides, name, power in re.findall(r"(/?)\s*([^\s/*]+?)(-?\d)?(?=[\s/*]|\.\D|$)\.?", text):
        factors.append(
            (_SPELLINGS.get(name.lower(), name), int(power or 1) * (-1 if divides else 1))
        )
    return tuple(sorted(factors))
