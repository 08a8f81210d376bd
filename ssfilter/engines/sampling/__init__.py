"""Engines that sample the states, and measure their own error."""
