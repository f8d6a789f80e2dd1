"""H'H and H'r of a channel that changes from symbol to symbol."""
