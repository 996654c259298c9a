"""The ten quality tests of a MOSFET model, all measured at its terminals in ngspice."""
