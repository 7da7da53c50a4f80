"""From the keys of a model file to a catalogue's arrays and back. Nothing here knows the class `Model`."""
