"""The vocabulary, and the state that all of one peer's mechanisms share."""
