"""What holds many structures: archives, and tables with a structure in each row."""
