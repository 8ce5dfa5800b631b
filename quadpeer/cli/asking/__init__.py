"""The commands that ask a running peer."""
