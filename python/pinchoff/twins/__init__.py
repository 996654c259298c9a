"""Fast twins of design kits."""
