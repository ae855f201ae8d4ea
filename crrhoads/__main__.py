"""Lets ``python -m crrhoads`` stand for the ``crrhoads`` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
