"""Simulated stocks with a known truth, and the studies that test methods and harvest rules on them."""
