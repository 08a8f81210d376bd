"""Time: which column holds it, what its values mean, and the step from one to the next."""
