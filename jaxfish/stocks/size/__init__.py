"""What the size stocks share."""
