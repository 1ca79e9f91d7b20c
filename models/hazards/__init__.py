"""Hazards of an event and of censoring, on a grid of times."""
