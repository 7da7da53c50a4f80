"""From keys and tables to a model, and back."""
