"""Which columns of a table hold the positions, and how they combine."""
