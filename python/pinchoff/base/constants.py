"""Physical constants. The reference and the theory state their own, to stay independent."""

BOLTZMANN = 1.380649e-23  # J/K
CHARGE = 1.602176634e-19  # C
ZERO_CELSIUS = 273.15  # K
