from pinchoff.campaigns import campaign as campaign  # MOVED
