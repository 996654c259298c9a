"""A fast twin of a design kit: fitting its cards, writing its folder, and checking a circuit."""
