"""What goes beyond the paper, a file to a method."""
