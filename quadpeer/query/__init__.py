"""What users ask for, as values that are checked once and then passed on whole."""
