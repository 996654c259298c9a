from pinchoff.batch import by_halves as by_halves  # MOVED
