"""Measurements from .mdm and CSV files; `reading.read_measurements` is the way in."""
