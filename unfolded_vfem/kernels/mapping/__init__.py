"""Between bits and symbols: moments, demapping, and the site update of EP."""
