"""A circuit campaign's datasheet: for terminals, for programs and as a page."""
