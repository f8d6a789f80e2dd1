"""Hot loops as torch custom ops, each with a plain tensor twin."""
