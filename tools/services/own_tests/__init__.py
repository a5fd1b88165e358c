"""Runs the services' own tests through the lines in docs/developers/embedding.md."""
