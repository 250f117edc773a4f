"""The second stage of the Sionna block, which takes the data symbols for uncertain pilots."""
