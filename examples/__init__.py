"""Short programs to copy. Run one with ``python -m baseband.examples.own_scheme``."""
