"""From a user's table to arrays: its times, its gaps and its groups."""
