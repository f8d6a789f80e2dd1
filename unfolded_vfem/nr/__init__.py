"""The uplink shared channel (PUSCH) of 5G NR. Nothing below this package knows of its slots."""
