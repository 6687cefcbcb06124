"""The sisqo-pde command."""
