"""Changes flags along the part links: soft delete, undelete and repair."""
