"""The plain estimate by kernels, for white noise on a grid, on the CPU and without a gradient.

Each class or function here gives what its twin in the folder above gives, but for rounding.
"""
