from pinchoff.fitting.scoring import data_lines as data_lines  # MOVED
from pinchoff.fitting.scoring import error_lines as error_lines  # MOVED
