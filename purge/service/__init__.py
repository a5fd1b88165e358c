"""``purge-service``: periodic tasks, and the central that they call.

This file imports nothing, since the libraries of the extra may be missing.
"""
