from pinchoff.models.draws import pinned as pinned  # MOVED
