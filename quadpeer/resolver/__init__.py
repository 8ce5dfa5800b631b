"""Answers DNS queries for services. Imported only under `--dns`."""
