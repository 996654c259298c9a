from pinchoff.fitting.measurements import ReadResult as ReadResult  # MOVED
from pinchoff.fitting.measurements import read as read  # MOVED
