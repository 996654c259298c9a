"""Measurements from instruments' files; `reading.read_measurements` is the way in.

A module of `formats` cuts a file into blocks of cells. `tables` reads those as numbers, `settings`
adds what no column says, and `assembly` makes the records.
"""
