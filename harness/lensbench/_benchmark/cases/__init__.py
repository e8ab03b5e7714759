"""What is timed: methods by name, peers, test problems, and the checks of answers."""
