"""The numerical layer: bind models to a derived score, compile it, cross-fit and infer."""
