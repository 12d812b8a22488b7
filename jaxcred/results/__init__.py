"""What all results share: summaries, premium tables, saving and loading."""
