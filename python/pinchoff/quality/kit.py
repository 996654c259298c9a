from pinchoff.quality.suite import qa_kit as qa_kit  # MOVED
