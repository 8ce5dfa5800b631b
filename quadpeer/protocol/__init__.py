"""Messages and state machines. A message or a timer goes in with the time; messages and events
come out. Nothing here touches a socket, a clock or global randomness. Start at `core`."""
