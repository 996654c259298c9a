from pinchoff.regression.suite import Tolerance as Tolerance  # MOVED
