"""`send`: delivering a payload to the peers that a region query finds. See
docs/reference/queries.md."""
