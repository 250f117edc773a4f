"""The stack of layers. It sees atoms and y, and asks no axis what kind it is."""
