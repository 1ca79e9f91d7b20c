"""Coordinates for wide designs, in which a fit gives the same numbers at far less cost."""
