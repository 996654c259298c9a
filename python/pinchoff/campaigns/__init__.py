"""Campaigns: transistors or circuits over corners, temperatures and random samples."""
