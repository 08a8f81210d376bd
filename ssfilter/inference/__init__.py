"""Fitting, uncertainty and comparison. Nothing here depends on how an engine works."""
