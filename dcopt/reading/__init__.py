"""From the bytes of a CSV or xlsx file to a table."""
