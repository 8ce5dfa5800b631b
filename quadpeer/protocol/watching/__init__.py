"""Watching a region: leases, pokes, and the differences between views. See docs/watching.md."""
