"""Models of mortality: whether it varies by year, and whether that of juveniles depends on their density."""
