"""Two terms of the free energy."""
