"""The library function behind each command that spans several stages."""
