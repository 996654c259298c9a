from pinchoff.models.parameters import EFFECTS as EFFECTS  # MOVED
