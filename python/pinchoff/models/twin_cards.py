from pinchoff.models.twin import TwinCards as TwinCards  # MOVED
from pinchoff.models.twin import read_twin as read_twin  # MOVED
from pinchoff.models.twin import shipped_twin as shipped_twin  # MOVED
from pinchoff.models.twin import write_twin as write_twin  # MOVED
