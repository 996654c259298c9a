from pinchoff.models.card_file import MODULE as MODULE  # MOVED
