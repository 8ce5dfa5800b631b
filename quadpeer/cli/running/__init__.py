"""The commands that set up and run one peer."""
