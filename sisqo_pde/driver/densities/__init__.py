"""The run of a problem with a Density, by mirror descent."""
