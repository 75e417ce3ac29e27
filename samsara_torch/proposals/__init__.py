"""What a move is, and the births and mutations that suit any model."""
