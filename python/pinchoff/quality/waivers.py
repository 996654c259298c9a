from pinchoff.quality.results import read_waivers as read_waivers  # MOVED
from pinchoff.quality.results import with_waivers as with_waivers  # MOVED
