"""Checks the shipped profiles against the real services. See docs/services.md."""
