"""Finding out this peer's own address, and a way into the overlay."""
