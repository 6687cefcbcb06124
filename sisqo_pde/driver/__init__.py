"""The run around Algorithm 1: stopping, restarts, bounds and the result."""
