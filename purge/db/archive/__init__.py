"""Shadow tables: moving rows into them, and purging them."""
