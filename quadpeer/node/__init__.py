"""The asyncio driver of the core: sockets, `Peer`, and the client."""
