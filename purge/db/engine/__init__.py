"""Finds the rows to delete, and deletes them. Start reading at ``run.py``."""
