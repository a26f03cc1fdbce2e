"""The emulator: a cheap surrogate of the model, its error, and the choice of the next runs."""
