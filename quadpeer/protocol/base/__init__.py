"""Messages, events, references and timing, and the state that a peer's mechanisms share."""
