from pinchoff.reference.parasitics.junction import Junction as Junction  # MOVED
from pinchoff.reference.parasitics.junction import junction as junction  # MOVED
