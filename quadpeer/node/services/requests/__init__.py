"""Requests to handlers: finding an instance, waiting for a slot, sending, and serving."""
