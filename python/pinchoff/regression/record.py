from pinchoff.regression.baselines import baseline as baseline  # MOVED
