"""The search for all the modes of the states' distribution that carry weight."""
