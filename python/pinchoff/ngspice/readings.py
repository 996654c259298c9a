from pinchoff.ngspice.output import read_log as read_log  # MOVED
