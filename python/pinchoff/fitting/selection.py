from pinchoff.fitting.search import Curvature as Curvature  # MOVED
