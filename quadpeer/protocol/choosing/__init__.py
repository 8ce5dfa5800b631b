"""Choosing an instance of a service: the nearest that answers. See docs/internals/services.md."""
