"""The builders and fixtures that the tests share."""
