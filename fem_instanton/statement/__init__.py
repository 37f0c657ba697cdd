"""What is asked? Forms and end conditions, and no solver."""
