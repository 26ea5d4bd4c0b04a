"""A graph that grows: extending its last solution, and when to solve it again."""
