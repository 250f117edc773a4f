"""Where the atoms lie: on a whole grid, as in the paper, or in a working set that they enter and leave."""
