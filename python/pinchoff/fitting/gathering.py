from pinchoff.fitting.measurements import gather as gather  # MOVED
