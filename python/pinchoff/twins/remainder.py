from pinchoff.twins.passthrough import Parts as Parts  # MOVED
from pinchoff.twins.passthrough import Passthrough as Remainder  # noqa: F401  # MOVED
from pinchoff.twins.passthrough import without_subcircuits as without_subcircuits  # MOVED
