"""The model, its profit and its constraints."""
