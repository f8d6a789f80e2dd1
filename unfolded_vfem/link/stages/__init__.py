"""Physical effects on a link's signal, one in each file."""
