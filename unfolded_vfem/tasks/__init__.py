"""What each command does, as one public call."""
