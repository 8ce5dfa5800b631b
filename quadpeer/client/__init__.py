"""Talking to a peer over TCP, without joining the overlay."""
