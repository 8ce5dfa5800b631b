"""From the bytes of a site file to a table, whatever its format."""
