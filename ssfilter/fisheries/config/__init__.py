"""The structure of a stock model, from the defaults, from SAM's file or from TOML."""
