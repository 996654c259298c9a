from pinchoff.ngspice.output import measurements as measurements  # MOVED
