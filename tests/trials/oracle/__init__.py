"""Judges answers and deliveries by brute force, over what really happened. Start at `judge`."""
