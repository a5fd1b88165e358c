"""The soak: seeded trials of each deleting command, beside a writer and a fault."""
