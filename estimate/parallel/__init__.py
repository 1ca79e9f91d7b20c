"""Executors and progress."""
