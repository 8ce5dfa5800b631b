"""Spaces, keys, areas and distances. Pure functions of their arguments."""
