"""What a phase is, what passes from one to the next, and what the phases of a black box share."""
