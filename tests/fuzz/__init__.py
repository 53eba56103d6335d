"""`make fuzz`: damaged files must be refused or read, and must never crash, hang or swell."""
