"""What every result shares: its text and tables, coded warnings, and its encoding in a saved file."""
