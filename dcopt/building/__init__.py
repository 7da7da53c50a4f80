"""Models from keys and tables, or from the paper's symbols."""
