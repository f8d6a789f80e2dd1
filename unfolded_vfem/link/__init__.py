"""The transmitter, the channel models, and the frames that they draw.

There is one link. link.py draws the bits and the channel from the streams of draws.py. path.py
takes the symbols through the stages, the channel and the noise. stages/chain.py gives each stage
its signal, and random numbers of its own.
"""
