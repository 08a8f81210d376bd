"""What a user writes: a model, its parameters and its distributions."""
