"""Tables with a row for each grant of a 5G uplink, and where their slots lie in a capture."""
