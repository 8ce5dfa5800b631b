"""What `Peer` and `Client` share: how they are asked, what they return, addresses and keys."""
