"""The toolkit that CPU kernels are written with."""
