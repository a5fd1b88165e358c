"""Finds the rows that go, and removes them. See docs/architecture.md."""
