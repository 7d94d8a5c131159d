"""The loop that runs a method: limits, progress, checkpoints, and the result."""
