"""The index that lets a query for a service skip the areas without it. See
docs/internals/services.md."""
