"""The units and currencies that are understood beside a number."""

from typing import NamedTuple

CURRENCIES = "$€£¥₹₩"


class Unit(NamedTuple):
    """A unit of measure. Numbers can be compared if their units are of one kind."""

    kind: str
    size: float  # in the base unit of its kind
    start: float = 0  # the hour at which half a day begins


_DAY = 24 * 60
_MONTH = 365 * _DAY / 12
# A lone "m" is a metre: as a time, it could be a minute or a month.
_SIZES = {
    "time": {
        "ms millisecond": 1 / 60_000,
        "s sec second sekunde sekunden seconde segundo": 1 / 60,
        "min minute minuten minuto minuti minuut": 1,
        "h hr hour stunde stunden heure hora ora ore uur": 60,
        "d day tag tage tagen jour día dia giorno giorni dag dagen": _DAY,
        "w wk week woche wochen semaine semana settimana settimane weken": 7 * _DAY,
        "fortnight": 14 * _DAY,
        "mo mth month monat monate monaten mois mes mês mese meses mesi maand maanden": _MONTH,
        "y yr year jahr jahre jahren an année año ano anno anni jaar": 365 * _DAY,
        "decade": 3650 * _DAY,
    },
    "mass": {
        "ng": 1e-9,
        "μg mcg ug microgram": 1e-6,
        "mg milligram": 1e-3,
        "g gram": 1,
        "oz ounce": 28.349523125,
        "lb pound": 453.59237,
        "kg kilo kilogram": 1e3,
        "tonne": 1e6,
    },
    "length": {
        "nm": 1e-9,
        "μm um": 1e-6,
        "mm": 1e-3,
        "cm": 1e-2,
        "inch inches": 0.0254,
        "ft foot feet": 0.3048,
        "yd yard": 0.9144,
        "m metre meter": 1,
        "km kilometre kilometer": 1e3,
        "mi mile": 1609.344,
    },
    "volume": {"μl ul": 1e-6, "ml cc": 1e-3, "cl": 1e-2, "dl": 0.1, "l litre liter": 1},
    "data": {"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12},
}
_UNITS = {
    name: Unit(kind, size)
    for kind, sizes in _SIZES.items()
    for names, size in sizes.items()
    for name in names.split()
} | {"am": Unit("time of day", 1), "pm": Unit("time of day", 1, start=12)}


def find_unit(word: str) -> Unit | None:
    """The unit that a word names, in the singular or the plural, or None."""
    word = word.casefold()
    return _UNITS.get(word) or _UNITS.get(word.removesuffix("s"))
