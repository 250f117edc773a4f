"""Drawing that the commands, training and evaluation share. Importing it loads matplotlib."""
