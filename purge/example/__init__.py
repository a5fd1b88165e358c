"""A small volume service: the demo, the docs' example, the harness's first user."""
