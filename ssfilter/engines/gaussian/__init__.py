"""Engines that take the states to be normal: the Kalman filters and the Laplace approximation."""
