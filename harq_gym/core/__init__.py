"""What every task has in common: its interface, policies, play, the score and the budget."""
