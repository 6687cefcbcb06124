"""A layout of material as a control."""
