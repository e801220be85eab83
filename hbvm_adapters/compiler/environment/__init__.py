"""What a function reads and writes outside itself, and whether that has changed."""
