"""What to fit when the user leaves it to us."""
