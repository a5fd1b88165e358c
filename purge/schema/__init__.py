"""The live schema as a graph of tables and links."""
