"""What everything else stands on: errors, inputs, configuration, arithmetic and threads."""
