"""The two tables: joining, cleaning and checking them."""
