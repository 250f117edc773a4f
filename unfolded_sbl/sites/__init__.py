"""What real hardware and a real place add to the model, learned from captures with no true channel."""
