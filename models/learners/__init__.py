"""scikit-learn estimators, tables of frequencies, and known functions."""
