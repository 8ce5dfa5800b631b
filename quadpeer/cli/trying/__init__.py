"""The commands for trying an overlay out, and seeing it."""
