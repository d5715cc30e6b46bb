"""`python -m faintwatch`."""

from faintwatch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
