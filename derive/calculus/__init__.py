"""Adjoint measures, the reverse sweep, and the influence function that it gives."""
