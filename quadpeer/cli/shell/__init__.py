"""What all commands share: options, output, signals and the standard streams."""
