"""Remote procedure calls over TCP, from clients to peers and between peers.

A *connection* carries many *calls* at once, each with its own id. A call is a *head*, which names
an operation and its arguments, and perhaps a *body* of bytes, which travels in *chunks*. The answer
is any number of *items*, and then one last frame with a result or an error. A *stream* is a call
whose items are consumed as they arrive.

The calling side is `pool`, `connection`, `dial` and `keepalive`. The serving side is `server`,
`dispatch` and `inbound`. Both use `endpoint`, `dialects` and `errors`. This package knows no
operation by name: `node/service.py` supplies them. docs/internals/wire.md lists the frames.
"""
