"""Ways to compute a likelihood. Each follows `protocol.Engine` and has an entry in `registry`."""
