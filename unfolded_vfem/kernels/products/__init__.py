"""Products of small matrices with a frame's rows of symbols."""
