"""Watching a region: leases, the cache that they keep current, and views. See
docs/internals/walks.md."""
