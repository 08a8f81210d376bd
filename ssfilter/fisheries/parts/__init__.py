"""The parts from which a stock model is put together: one for each kind of process and of observation."""
