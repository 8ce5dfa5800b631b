"""Searches for a point, and walks of a region. docs/internals/walks.md has a picture of one walk.

Start with `walk.py`. Features build on the walk in two ways, and it imports none of them: they
give a `Collector` to a walk that they start, and plug in an `Extension` to take part in the walks
of other peers.
"""
