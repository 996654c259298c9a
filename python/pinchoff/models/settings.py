from pinchoff.models.sources import Params as Params  # MOVED
from pinchoff.models.sources import checked_name as checked_name  # MOVED
from pinchoff.models.sources import checked_params as checked_params  # MOVED
from pinchoff.models.sources import checked_settings as checked_settings  # MOVED
from pinchoff.models.sources import param_lines as param_lines  # MOVED
