"""Checks the shipped profiles against the real services.

See docs/evidence/services.md.
"""
