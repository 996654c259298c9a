from pinchoff.engines.bench import Copy as Copy  # MOVED
from pinchoff.engines.bench import picked as picked  # MOVED
