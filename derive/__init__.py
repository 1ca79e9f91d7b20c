"""The symbolic layer: language, identification, influence functions, remainders and verification."""
