"""The simulator's processes, and the decks and messages that pass through them."""
