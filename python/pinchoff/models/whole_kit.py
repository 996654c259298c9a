from pinchoff.models.kit import WholeKit as WholeKit  # MOVED
from pinchoff.models.kit import chosen_corners as chosen_corners  # MOVED
from pinchoff.models.kit import chosen_devices as chosen_devices  # MOVED
from pinchoff.models.kit import listed as listed  # MOVED
from pinchoff.models.kit import one_device as one_device  # MOVED
