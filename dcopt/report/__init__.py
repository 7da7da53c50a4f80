"""Layer 5: plots and the report page. No mathematics."""
