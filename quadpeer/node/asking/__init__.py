"""What a peer asks of the overlay: queries, choices of an instance, and watches."""
