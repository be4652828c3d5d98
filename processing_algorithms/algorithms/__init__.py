"""One module per Processing algorithm: declare parameters, read, call the core, write."""
