"""Mean-field sweeps over +-1 symbols."""
