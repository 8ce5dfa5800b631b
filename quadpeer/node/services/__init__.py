"""The services that a peer offers: their handlers, their health, and requests to them."""
