"""The transmitter, the channel models, and the frames that they draw."""
