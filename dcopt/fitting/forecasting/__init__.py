"""What demand is now, for all series at once. Arrays are (periods, series), and sales are counted in steps."""
