"""Constellations, and the mapping of bits to them."""
