"""A seeded virtual network that drives the daemon's own core, and checkers for its promises.

Time is counted in periods.
"""
