"""From measurements to a card, and the score of any card against measurements."""
