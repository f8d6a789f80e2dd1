"""Each user's delay, carrier offset and wandering phase on an OFDM grid."""
