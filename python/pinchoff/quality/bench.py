from pinchoff.quality.checks import CELSIUS as CELSIUS  # MOVED
from pinchoff.quality.checks import KT as KT  # MOVED
from pinchoff.quality.checks import UT as UT  # MOVED
from pinchoff.quality.checks import Dut as Bench  # noqa: F401  # MOVED
