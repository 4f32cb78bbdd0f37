"""What is transported."""
