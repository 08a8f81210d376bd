"""The short-term forecast of a fitted stock."""
