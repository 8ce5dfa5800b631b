"""Watching the protocol at work on a real peer: `quadpeer trace` and `quadpeer scramble`."""
