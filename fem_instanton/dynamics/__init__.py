"""What happens without noise? Runs, steady states and their modes."""
