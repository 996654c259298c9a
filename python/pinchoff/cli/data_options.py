from pinchoff.cli.read import Polarity as Polarity  # MOVED
from pinchoff.cli.read import takes_reading as takes_reading  # MOVED
