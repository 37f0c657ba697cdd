"""Mean times under a periodic forcing."""
