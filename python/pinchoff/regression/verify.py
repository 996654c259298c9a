from pinchoff.regression.baselines import check as check  # MOVED
