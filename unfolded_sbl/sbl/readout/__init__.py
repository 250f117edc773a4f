"""From the last state to the `Estimate`: the channel, its paths and its expected error."""
