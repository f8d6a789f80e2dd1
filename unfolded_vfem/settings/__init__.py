"""From text to typed settings to built objects, and checkpoints."""
