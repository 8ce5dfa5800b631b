"""Peers that find each other by place, in a self-stabilizing quadtree overlay."""

__version__ = "0.1.0"
