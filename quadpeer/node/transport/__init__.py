"""The sockets: datagrams for the core, and connections for clients."""
