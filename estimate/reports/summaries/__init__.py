"""A result in words: the answer first, then what to doubt, and last the algebra."""
