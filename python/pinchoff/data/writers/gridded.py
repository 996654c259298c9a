from pinchoff.data.writers.results import Gridded as Gridded  # MOVED
