"""Random PDEs and risk measures."""
