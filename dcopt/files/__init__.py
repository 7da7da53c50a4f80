"""Model files, plan files, results and exported programs. No mathematics."""
