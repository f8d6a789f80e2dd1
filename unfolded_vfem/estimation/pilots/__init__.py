"""M steps for a channel that is known only through pilots and data.

A grid is cut into bands of at most 96 subcarriers. An `Eigenbasis` has a prior's eigenvectors for
one width of a band, and all grids of a process share it. A `GridExpansion` adds where the samples
and the pilots lie. Slots that need different models form the groups of a batch, in groups.py.
"""
