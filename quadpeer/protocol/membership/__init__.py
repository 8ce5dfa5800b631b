"""Joining, crashes and leaving, which the paper leaves open. See docs/membership.md."""
