"""Between a codeword's LLRs and the nodes of its graph."""
