"""What is derived from echoes: positions, radiometry and energy metrics."""
