"""Pinchoff: a charge-based MOSFET model for ngspice, and the tools around it."""

import lazy_loader

__version__ = "0.1.0"

# The names in __init__.pyi, each imported on first use, so that `pinchoff --help` answers at once.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
