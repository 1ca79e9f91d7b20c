"""Tools for negative controls that have several columns or many levels."""
