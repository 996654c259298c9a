"""Results as CSV, netCDF and MATLAB files."""
