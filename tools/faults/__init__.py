"""Purges through crashes and races. See ``docs/evidence/faults.md``."""
