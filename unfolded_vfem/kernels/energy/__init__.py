"""Terms of the free energy."""
