"""The problem as a function of the control alone, with the state eliminated."""
