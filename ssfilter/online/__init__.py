"""Filtering rows one at a time, as they arrive."""
