"""From a shop's export to a history: one number for each item, channel and period."""
