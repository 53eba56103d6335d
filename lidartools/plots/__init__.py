"""Pictures, drawn by matplotlib with no screen. Each takes plain arrays and writes a file."""
