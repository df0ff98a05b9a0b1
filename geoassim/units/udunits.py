"""UDUNITS, imported so that no locale can stop it."""

import locale

# While it loads, cf_units restores the locale by a guessed name, which fails for C.UTF-8.
_numeric = locale.setlocale(locale.LC_NUMERIC)
locale.setlocale(locale.LC_NUMERIC, "C")
try:
    import cf_units
finally:
    locale.setlocale(locale.LC_NUMERIC, _numeric)

__all__ = ["cf_units"]
