from pinchoff.reference.gate_charge import gate_charges as gate_charges  # MOVED
