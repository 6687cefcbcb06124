"""The unknowns and forms of all time steps."""
