from pinchoff.models.kit import kit_digest as kit_digest  # MOVED
