"""The tables and the figure of the SISQO paper, run by `scripts/reproduce`."""
