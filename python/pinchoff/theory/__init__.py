"""The classical MOSFET models, from the square law to Fjeldly and Shur's short channel.

Everything is in SI units and for an NMOS. Numbers are passed by keyword, as scalars or as arrays
that broadcast. Outside its range a formula raises `OutOfRangeError`. Only the names in __init__.pyi
are public, not the modules that hold them. The reference is docs/theory.md.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
