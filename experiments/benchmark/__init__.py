"""sisqo-pde and other solvers side by side. `scripts/benchmark --help` says how to run it."""
