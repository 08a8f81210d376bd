"""The command line. Its commands are thin, and import what they need only when they run."""
