"""The breadth-first tree search with soft outputs."""
