"""The trials' records, and the tables and plots drawn from them."""
