"""A stock's data, and the files that hold them."""
