"""Shows what a purge would do, and why. It only reads."""
