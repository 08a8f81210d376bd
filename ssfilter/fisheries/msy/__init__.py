"""Reference points for maximum sustainable yield (MSY): in equilibrium, and by long simulation."""
