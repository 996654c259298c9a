"""Cards, foreign models and design kits, with their sources and the points to evaluate."""
