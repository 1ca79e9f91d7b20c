"""From what a user asks for to a plan: which rows, which scores, and which fits."""
