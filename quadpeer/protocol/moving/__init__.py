"""Peers that move, although a key never changes under an edge. See docs/internals/walks.md."""
