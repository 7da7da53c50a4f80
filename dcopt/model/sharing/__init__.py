"""Stock that channels share: shipping from another channel, and transfers from a warehouse."""
