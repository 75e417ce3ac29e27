"""The likelihood of signals in noise, and the one view of it that moves and searches have."""
