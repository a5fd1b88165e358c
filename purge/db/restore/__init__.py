"""Brings removed rows back from shadow tables or an export."""
