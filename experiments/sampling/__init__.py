"""What sampling gains: work, memory and the honesty of the error bound."""
