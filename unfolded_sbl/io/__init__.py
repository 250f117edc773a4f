"""Reading and writing users' files, weights and run folders."""
