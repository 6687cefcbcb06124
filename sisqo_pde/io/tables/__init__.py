"""Tables of sensors and their readings."""
