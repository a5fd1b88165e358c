"""Finds the rows that go, and removes them. See docs/developers/architecture.md."""
