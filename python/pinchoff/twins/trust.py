from pinchoff.twins.errors import LIMITS as LIMITS  # MOVED
from pinchoff.twins.errors import ErrorSummary as Error  # noqa: F401  # MOVED
from pinchoff.twins.errors import errors_by_group as errors_by_group  # MOVED
from pinchoff.twins.errors import weak_spots as weak_spots  # MOVED
