"""Measured data and results: their records, readers and writers."""
