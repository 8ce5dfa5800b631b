"""SVG pictures of an overlay, and of its stabilization. They need no server."""
