"""`python -m sisqo_pde` is the sisqo-pde command."""

from sisqo_pde.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
