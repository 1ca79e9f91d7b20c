"""The nodes that formulas are made of, the rules that they obey, and their causal order."""
