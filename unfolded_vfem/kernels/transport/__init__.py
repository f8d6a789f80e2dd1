"""One pass over 5G's transport blocks. Its twin is `BlockPass.plain` in nr/block_pass.py."""
