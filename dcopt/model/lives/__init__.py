"""Looking ahead under fees: how long an order should last, and whether it is due today."""
