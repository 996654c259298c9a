"""What a fit assumes of a process before it sees the currents."""

_GATE_OVER_OXIDE = 50  # about the shortest gate that an oxide controls, in its thicknesses


def junction_depth(tox: float, lmin: float) -> float:
    """Return the usual junction depth: a third of the shortest gate that the process can make."""
    return min(lmin, _GATE_OVER_OXIDE * tox) / 3
