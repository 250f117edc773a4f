"""The updates that a layer is built from."""
