"""Where the peers of `cluster` and `simulate` are: site files, airports, or at random."""
