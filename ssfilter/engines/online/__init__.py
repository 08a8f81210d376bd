"""The forward filters, for rows that arrive one at a time."""
