"""Lead times: from a model with orders on their way to one of the same form without."""
