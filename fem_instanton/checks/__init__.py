"""Is this answer true? Checks that share no scale, threshold or classification with the search."""
