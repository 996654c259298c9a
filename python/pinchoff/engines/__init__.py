"""The one way to evaluate a transistor, and the engines behind it."""
