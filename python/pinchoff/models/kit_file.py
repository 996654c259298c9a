from pinchoff.models.kit import STATISTICS as STATISTICS  # MOVED
from pinchoff.models.kit import Kit as Kit  # MOVED
from pinchoff.models.kit import Transistor as Transistor  # MOVED
from pinchoff.models.kit import read_kit as read_kit  # MOVED
from pinchoff.models.kit import shipped_kits as shipped_kits  # MOVED
