"""To be removed: the terminals engine is now as fast."""

from pinchoff.engines.terminals import offers, run

__all__ = ["offers", "run"]
