"""Arrays, tables, checks of values, and how results show themselves."""
