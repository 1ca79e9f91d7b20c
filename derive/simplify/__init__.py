"""Shorter ways to write a formula. Each move is an identity, at a bounded cost, and an unknown node is an atom."""
