"""M steps for a channel that is known only through pilots and data."""
