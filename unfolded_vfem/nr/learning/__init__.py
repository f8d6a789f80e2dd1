"""Learning from received slots, with the CRC as the only teacher."""
