"""Purges through crashes and races. ``docs/promises.md`` says what that shows."""
