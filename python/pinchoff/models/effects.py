"""The model's physical effects, each with the setting that turns it off."""

from collections.abc import Mapping

EFFECTS: Mapping[str, Mapping[str, float]] = {
    "Body effect": {"gamma": 0, "kbody": 0},
    "Retrograde well": {"kretro": 0},
    "Charge sharing": {"xj": 0},
    "DIBL": {"dibl": 0, "dibltail": 0, "rolloff": 0, "dweak": 0},
    "Slope degradation": {"nweak": 1, "nstrong": 1, "kdeep": 0, "koff": 0},
    "Pocket implants": {"dits": 0, "kpocket": 0},
    "Vertical-field mobility": {"theta1": 0, "theta2": 0},
    "Coulomb scattering": {"coulomb": 0},
    "Velocity saturation": {"vsat": 0},
    "Series resistance": {"rsd": 0, "rsh": 0},
    "Channel-length modulation": {"lambda": 0, "clm": 0},
    "Impact ionisation": {"impact": 0},
    "Gate tunnelling": {"jgate": 0, "jov": 0},
    "GIDL": {"gidl": 0},
    "Swing saturation": {"tsat": 0},
    "Overlap and fringe": {"cov": 0, "cfringe": 0, "cfinger": 0, "cgbo": 0},
    "Junctions": dict.fromkeys(
        ("cj", "cjsw", "cjgate", "js", "jsw", "jgen", "jgensw", "jgengate"), 0
    ),
    "Excess and flicker noise": {"khot": 0, "kf": 0},
}
