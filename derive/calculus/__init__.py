"""Adjoint measures, the reverse sweep, and the terms of the influence function that it gives."""
