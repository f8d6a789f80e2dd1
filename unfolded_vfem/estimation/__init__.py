"""M steps: estimates of the noise and the channel from soft symbols, one family a file."""
