from pinchoff.models.spice_text import Block as Block  # MOVED
from pinchoff.models.spice_text import blocks as blocks  # MOVED
from pinchoff.models.spice_text import needed as needed  # MOVED
