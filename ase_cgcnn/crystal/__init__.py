"""What a structure is. Nothing here opens a file."""
