"""Model, noise and end condition: forms only, no solver."""
