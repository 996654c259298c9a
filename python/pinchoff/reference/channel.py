from pinchoff.reference.ekv_core import Channel as Channel  # MOVED
from pinchoff.reference.ekv_core import channel as channel  # MOVED
from pinchoff.reference.parasitics.leakage import ionisation_ratio as ionisation_ratio  # MOVED
from pinchoff.reference.parasitics.leakage import ionising_voltage as ionising_voltage  # MOVED
