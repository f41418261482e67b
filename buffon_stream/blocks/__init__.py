"""What channels carry: packed bits, and arrays of numbers."""
