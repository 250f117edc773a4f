"""Tables and pictures of estimates and of results."""
