"""Watching a region: leases, invalidations, and the changes of a view. See docs/watching.md."""
