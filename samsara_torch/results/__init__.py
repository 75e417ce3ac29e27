"""What a run gives back: `Result`, its summary and its export."""
