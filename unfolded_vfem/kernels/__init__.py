"""Hot loops, one folder an op: its registration, its plain tensor twin and its kernels."""
