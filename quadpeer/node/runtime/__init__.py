"""What every part of a running peer is given: its settings, the log, and supervised tasks."""
