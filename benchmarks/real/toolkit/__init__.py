"""What pairs are built from. Only `cheap` imports the library."""
