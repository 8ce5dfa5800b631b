"""What an application asks of the overlay. See docs/queries.md."""
