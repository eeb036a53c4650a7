"""What the author wrote, and its validation. No arrays."""
