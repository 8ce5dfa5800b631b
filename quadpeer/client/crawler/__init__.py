"""The view of the whole overlay, made by asking each peer for its status."""
