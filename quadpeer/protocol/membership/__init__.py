"""Joining, crashes and leaving, which the paper leaves open. See docs/internals/membership.md."""
