from pinchoff.data.readers import ReadOptions as ReadOptions  # MOVED
