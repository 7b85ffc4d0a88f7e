"""Find, read and check edge lists."""
