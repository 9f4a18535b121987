"""What a filter observes, and how it starts. No Diffrax imports."""
