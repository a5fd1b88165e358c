"""Nova's cells and its API database."""
