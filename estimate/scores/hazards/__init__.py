"""Scores of a time to an event."""
