"""The plain channel estimate, a frame at a time: white noise, no offsets and no gradient.

The twins of these kernels are the code of estimation/pilots, which has the equations and the axes.
"""
