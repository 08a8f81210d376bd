"""Catch advice for a fitted stock, as on an ICES advice sheet."""
