"""A real peer: the core on asyncio sockets. Start at `peer`."""
