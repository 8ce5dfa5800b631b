"""Reading and writing text files, for the commands and for site files."""
