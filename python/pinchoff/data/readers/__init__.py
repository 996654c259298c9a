"""Measurements from instruments' files; `reading.read_measurements` is the way in.

A format's reader cuts a file into `blocks` of cells. `tables` reads those as numbers, `source` adds
the `metadata` that no column holds, `assembly` makes the records, and `merging` joins the files'.
"""
